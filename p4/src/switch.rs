//! Keeps a switch's two slots of rules, so that no packet meets a half-written one.

use sidestep_planner::ir::RouterRules;
use tonic::transport::Channel;

use crate::Error;
use crate::banks::Banks;
use crate::counters::{self, Counters};
use crate::entries::Entries;
use crate::lower::lower;
use crate::proto::TableEntry;
use crate::proto::entity::Entity;
use crate::proto::update::Type as Verb;
use crate::session::Session;

/// One session with one switch, as its primary controller.
///
/// An update of a network is [`stage`](Self::stage) on every router, then
/// [`commit`](Self::commit), and then [`settle`](Self::settle). Each returns how many entries it
/// wrote, and may be cancelled or repeated. An epoch is one bit: only the lowest counts.
pub struct Switch {
    session: Session,
    /// `None` until the switch has an entry in its `banks` table.
    banks: Option<Banks>,
    slots: [Entries; 2],
    /// A write failed or was cancelled, so the switch must be read again.
    is_stale: bool,
}

impl Switch {
    /// Becomes the primary, pushes the pipeline if the switch runs another, and reads its tables.
    pub async fn connect(
        channel: Channel,
        device_id: u64,
        election_id: u64,
    ) -> Result<Self, Error> {
        let session = Session::open(channel, device_id, election_id).await?;
        session.ensure_pipeline().await?;
        session.ensure_clone_session().await?;
        let mut switch = Self { session, banks: None, slots: Default::default(), is_stale: true };
        switch.refresh().await?;
        Ok(switch)
    }

    /// The epoch that hosts' packets get.
    pub fn ingress_epoch(&self) -> u8 {
        self.banks().ingress_epoch.into()
    }

    /// Whether both epochs are known to use the same rules.
    pub fn is_settled(&self) -> bool {
        !self.is_stale && self.banks().slot(false) == self.banks().slot(true)
    }

    /// Whether the ingress epoch is known to use these rules.
    pub fn holds(&self, rules: &RouterRules) -> bool {
        let slot = self.banks().ingress_slot();
        !self.is_stale && lower(rules, slot).is_ok_and(|wanted| wanted == *self.slot(slot))
    }

    /// Gives `epoch` these rules, and leaves the other epoch as it is.
    pub async fn stage(&mut self, rules: &RouterRules, epoch: u8) -> Result<usize, Error> {
        self.refresh().await?;
        let epoch = epoch & 1 == 1;
        self.serve(rules, &[epoch], self.banks().slot(!epoch)).await
    }

    /// Gives hosts' packets this epoch.
    pub async fn commit(&mut self, epoch: u8) -> Result<usize, Error> {
        self.refresh().await?;
        self.set_banks(self.banks().with_ingress(epoch & 1 == 1)).await
    }

    /// Serves both epochs from the rules that hosts' packets get.
    pub async fn settle(&mut self) -> Result<usize, Error> {
        self.refresh().await?;
        self.set_banks(self.banks().pointing(&[false, true], self.banks().ingress_slot())).await
    }

    /// Gives both epochs these rules at once, for a switch that is not part of a running network.
    pub async fn install(&mut self, rules: &RouterRules) -> Result<usize, Error> {
        self.refresh().await?;
        self.serve(rules, &[false, true], self.banks().ingress_slot()).await
    }

    /// The totals since the pipeline was pushed, for the ports of the ingress epoch.
    pub async fn counters(&self) -> Result<Counters, Error> {
        let entries = self.slot(self.banks().ingress_slot()).in_table("ports");
        let mut ports: Vec<u16> =
            entries.filter_map(|e| e.exact("port")?.try_into().ok()).collect();
        ports.sort_unstable();
        Ok(Counters::new(&ports, self.session.read(counters::cells(&ports)).await?))
    }

    /// Ends, with the reason, when the switch goes away or takes another primary.
    ///
    /// The future does not borrow the session.
    pub fn closed(&self) -> impl Future<Output = Error> + Send + use<> {
        self.session.closed()
    }

    fn banks(&self) -> Banks {
        self.banks.unwrap_or_default()
    }

    fn slot(&self, slot: bool) -> &Entries {
        &self.slots[usize::from(slot)]
    }

    /// Points `epochs` at a slot that holds `rules`, without changing the slot `kept`.
    async fn serve(
        &mut self,
        rules: &RouterRules,
        epochs: &[bool],
        kept: bool,
    ) -> Result<usize, Error> {
        if lower(rules, kept)? == *self.slot(kept) {
            return self.set_banks(self.banks().pointing(epochs, kept)).await;
        }
        let spare = !kept;
        let mut written = 0;
        let wanted = lower(rules, spare)?;
        if wanted != *self.slot(spare) {
            // An update that was abandoned may have left an epoch on the spare slot.
            written += self.set_banks(self.banks().pointing(epochs, kept)).await?;
            for changes in self.slot(spare).changes_to(&wanted) {
                written += self.write(&changes).await?;
            }
            self.slots[usize::from(spare)] = wanted;
            self.is_stale = false;
        }
        Ok(written + self.set_banks(self.banks().pointing(epochs, spare)).await?)
    }

    async fn set_banks(&mut self, banks: Banks) -> Result<usize, Error> {
        if banks == self.banks() {
            return Ok(0);
        }
        let verb = if self.banks.is_some() { Verb::Modify } else { Verb::Insert };
        let written = self.write(&[(verb, banks.to_entry())]).await?;
        (self.banks, self.is_stale) = (Some(banks), false);
        Ok(written)
    }

    /// Leaves our copy stale, until the caller has brought it up to date.
    async fn write(&mut self, changes: &[(Verb, TableEntry)]) -> Result<usize, Error> {
        self.is_stale = true;
        self.session.write(changes).await
    }

    async fn refresh(&mut self) -> Result<(), Error> {
        // After a restart or another primary, our copy says nothing about the switch.
        self.session.check_open()?;
        if !self.is_stale {
            return Ok(());
        }
        let every_table = Entity::TableEntry(TableEntry::default());
        let found = self.session.read(vec![every_table]).await?;
        (self.banks, self.slots) = Default::default();
        for entity in found {
            let Entity::TableEntry(entry) = entity else { continue };
            match entry.exact("slot") {
                Some(slot) => self.slots[usize::from(slot != 0)].insert(entry),
                None => self.banks = Banks::from_entry(&entry).or(self.banks),
            }
        }
        self.is_stale = false;
        Ok(())
    }
}
