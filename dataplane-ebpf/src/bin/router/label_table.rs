//! Searches the table of label rules and failover entries.

use core::hint::cold_path;

use sidestep_dataplane_ebpf::router::{LabelEntry, Slot};

use crate::maps::LABEL_TABLE;

/// So many places are searched inline. Few entries lie further from home, and each inlined step
/// slows the loading of the program.
const INLINE_DISTANCE: u32 = 2;

#[inline(always)]
pub(crate) fn find_entry(slot: &Slot, key: u32) -> Option<&'static LabelEntry> {
    let home = slot.first_entry.get() + LabelEntry::home(key, slot.hash_shift.get());
    for distance in 0..INLINE_DISTANCE {
        let entry = LABEL_TABLE.get(home + distance)?;
        if entry.key == key {
            return Some(entry);
        }
        cold_path();
        if entry.key == 0 {
            return None;
        }
    }
    LABEL_TABLE.get(find_distant_entry(home, key))
}

/// Goes on with the search past [`INLINE_DISTANCE`]. Returns the place of the entry with this key,
/// or a place past the end of the table.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn find_distant_entry(home: u32, key: u32) -> u32 {
    for distance in INLINE_DISTANCE..LabelEntry::MAX_DISTANCE {
        match LABEL_TABLE.get(home + distance).map_or(0, |entry| entry.key) {
            0 => break,
            found if found == key => return home + distance,
            _ => {}
        }
    }
    u32::MAX
}
