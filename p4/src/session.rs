//! P4Runtime itself: arbitration, the pipeline, reads and writes.

use prost::Message;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use crate::error::explain;
use crate::proto::entity::Entity;
use crate::proto::get_forwarding_pipeline_config_request::ResponseType;
use crate::proto::p4_runtime_client::P4RuntimeClient;
use crate::proto::set_forwarding_pipeline_config_request::Action;
use crate::proto::update::Type as Verb;
use crate::proto::{
    self, MasterArbitrationUpdate, StreamMessageResponse, TableEntry, Uint128, rpc,
};
use crate::{CONTROL_PORT, Error, FailedUpdate, pipeline};

/// A failed batch reports on each update in an HTTP/2 trailer, and trailers are limited to 16 KiB.
const BATCH: usize = 64;
/// BMv2 answers a read with one message, however full its tables are.
const LARGEST_READ: usize = 64 << 20;
/// The id of the clone session that the program calls `TO_AGENT`.
const TO_AGENT: u32 = 1;

/// A client that is the primary of its switch, until [`Session::closed`].
pub(crate) struct Session {
    client: P4RuntimeClient<Channel>,
    device_id: u64,
    election_id: Option<Uint128>,
    end: watch::Receiver<Option<Error>>,
    listener: AbortHandle,
}

impl Session {
    pub(crate) async fn open(channel: Channel, device_id: u64, low: u64) -> Result<Self, Error> {
        let mut client = client(channel);
        let mut election_id = Some(Uint128 { high: 0, low });
        let bid = |election_id| {
            let bid = MasterArbitrationUpdate { device_id, election_id, status: None };
            proto::StreamMessageRequest { arbitration: Some(bid) }
        };
        // The role lasts only while our half of the stream is open.
        let (hold_open, later_bids) = tokio::sync::mpsc::channel(1);
        let requests = tokio_stream::once(bid(election_id)).chain(ReceiverStream::new(later_bids));
        let response = client.stream_channel(requests).await.map_err(Error::from_status)?;
        let mut stream = response.into_inner();
        let mut outcome = next_arbitration(&mut stream).await?;
        if let Some(higher) = id_for_vacancy(&outcome) {
            election_id = Some(higher);
            // If the stream has closed, the next read says so.
            _ = hold_open.send(bid(election_id)).await;
            outcome = next_arbitration(&mut stream).await?;
        }
        expect_won(outcome)?;

        let (tell, end) = watch::channel(None);
        let listener = tokio::spawn(async move {
            let _hold_open = hold_open;
            loop {
                if let Err(error) = next_arbitration(&mut stream).await.and_then(expect_won) {
                    return tell.send_replace(Some(error));
                }
            }
        });
        Ok(Self { client, device_id, election_id, end, listener: listener.abort_handle() })
    }

    pub(crate) fn closed(&self) -> impl Future<Output = Error> + Send + use<> {
        let mut end = self.end.clone();
        async move {
            let error = end.wait_for(Option::is_some).await.ok().and_then(|end| end.clone());
            error.unwrap_or_else(|| Error::Unreachable("the session was dropped".into()))
        }
    }

    pub(crate) fn check_open(&self) -> Result<(), Error> {
        self.end.borrow().clone().map_or(Ok(()), Err)
    }

    /// A push empties every table and register, so a switch that has our pipeline is left alone.
    pub(crate) async fn ensure_pipeline(&self) -> Result<(), Error> {
        let (mut client, device_id) = (self.client.clone(), self.device_id);
        let response_type = ResponseType::CookieOnly.into();
        let request = proto::GetForwardingPipelineConfigRequest { device_id, response_type };
        let running = match client.get_forwarding_pipeline_config(request).await {
            Ok(response) => response.into_inner().config.and_then(|config| config.cookie),
            Err(status) if status.code() == Code::FailedPrecondition => None,
            Err(status) => return Err(Error::from_status(status)),
        };
        if running != Some(pipeline::cookie()) {
            // After a push, BMv2 no longer lists the old clone session but still makes its copies.
            // Unless it is deleted first, each copy would come twice.
            if running.is_some() && self.has_clone_session().await? {
                self.write_clone_session(Verb::Delete).await?;
            }
            let request = proto::SetForwardingPipelineConfigRequest {
                device_id,
                election_id: self.election_id,
                action: Action::VerifyAndCommit.into(),
                config: Some(pipeline::config()),
            };
            client.set_forwarding_pipeline_config(request).await.map_err(Error::from_status)?;
        }
        Ok(())
    }

    pub(crate) async fn read(&self, wanted: Vec<Entity>) -> Result<Vec<Entity>, Error> {
        read(self.client.clone(), self.device_id, wanted).await
    }

    /// Makes the clone session by which the program copies frames to the agent, if there is none.
    pub(crate) async fn ensure_clone_session(&self) -> Result<(), Error> {
        if self.has_clone_session().await? {
            Ok(())
        } else {
            self.write_clone_session(Verb::Insert).await
        }
    }

    async fn has_clone_session(&self) -> Result<bool, Error> {
        let is_ours = |found: &Entity| match found {
            Entity::PacketReplicationEngineEntry(entry) => {
                entry.clone_session_entry.as_ref().is_some_and(|it| it.session_id == TO_AGENT)
            }
            Entity::TableEntry(_) | Entity::CounterEntry(_) => false,
        };
        // An id of 0 reads every session.
        Ok(self.read(vec![clone_session(0, Vec::new())]).await?.iter().any(is_ours))
    }

    async fn write_clone_session(&self, verb: Verb) -> Result<(), Error> {
        let to_agent = proto::Replica { egress_port: CONTROL_PORT.into(), instance: 1 };
        let entity = Some(wrap(clone_session(TO_AGENT, vec![to_agent])));
        let request = proto::WriteRequest {
            device_id: self.device_id,
            election_id: self.election_id,
            updates: vec![proto::Update { r#type: verb.into(), entity }],
        };
        self.client.clone().write(request).await.map(drop).map_err(Error::from_status)
    }

    /// The switch may apply these in any order, and stop at any point.
    pub(crate) async fn write(&self, changes: &[(Verb, TableEntry)]) -> Result<usize, Error> {
        let update = |(verb, entry): &(Verb, TableEntry)| proto::Update {
            r#type: (*verb).into(),
            entity: Some(wrap(Entity::TableEntry(entry.clone()))),
        };
        for batch in changes.chunks(BATCH) {
            let request = proto::WriteRequest {
                device_id: self.device_id,
                election_id: self.election_id,
                updates: batch.iter().map(update).collect(),
            };
            self.client.clone().write(request).await.map_err(|status| blame(status, batch))?;
        }
        Ok(changes.len())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.listener.abort();
    }
}

pub(crate) fn client(channel: Channel) -> P4RuntimeClient<Channel> {
    P4RuntimeClient::new(channel).max_decoding_message_size(LARGEST_READ)
}

pub(crate) async fn read(
    mut client: P4RuntimeClient<Channel>,
    device_id: u64,
    wanted: Vec<Entity>,
) -> Result<Vec<Entity>, Error> {
    let entities = wanted.into_iter().map(wrap).collect();
    let response = client.read(proto::ReadRequest { device_id, entities }).await;
    let mut stream = response.map_err(Error::from_status)?.into_inner();
    let mut found = Vec::new();
    while let Some(response) = stream.message().await.map_err(Error::from_status)? {
        found.extend(response.entities.into_iter().filter_map(|entity| entity.entity));
    }
    Ok(found)
}

fn clone_session(session_id: u32, replicas: Vec<proto::Replica>) -> Entity {
    let clone_session_entry = Some(proto::CloneSessionEntry { session_id, replicas });
    Entity::PacketReplicationEngineEntry(proto::PacketReplicationEngineEntry {
        clone_session_entry,
    })
}

fn wrap(entity: Entity) -> proto::Entity {
    proto::Entity { entity: Some(entity) }
}

/// Waits for the switch to name its primary.
async fn next_arbitration(
    stream: &mut Streaming<StreamMessageResponse>,
) -> Result<MasterArbitrationUpdate, Error> {
    while let Some(message) = stream.message().await.map_err(Error::from_status)? {
        if let Some(outcome) = message.arbitration {
            return Ok(outcome);
        }
    }
    Err(Error::Unreachable("it closed the stream".into()))
}

fn code(outcome: &MasterArbitrationUpdate) -> Code {
    outcome.status.as_ref().map_or(Code::Ok, |status| Code::from(status.code))
}

fn expect_won(outcome: MasterArbitrationUpdate) -> Result<(), Error> {
    if code(&outcome) == Code::Ok { Ok(()) } else { Err(Error::NotPrimary) }
}

/// P4Runtime, section 5.3: when a primary leaves, only a bid that reaches its id takes its place.
fn id_for_vacancy(outcome: &MasterArbitrationUpdate) -> Option<Uint128> {
    let Uint128 { high, low } = outcome.election_id.filter(|_| code(outcome) == Code::NotFound)?;
    let next = (u128::from(high) << 64 | u128::from(low)).saturating_add(1);
    Some(Uint128 { high: (next >> 64) as u64, low: next as u64 })
}

/// The status of a failed batch has one detail for each update, in order.
fn blame(status: Status, batch: &[(Verb, TableEntry)]) -> Error {
    let details = rpc::Status::decode(status.details()).unwrap_or_default().details;
    let failure = |(detail, (verb, entry)): (&rpc::status::Detail, &(Verb, TableEntry))| {
        let error = proto::Error::decode(&detail.value[..]).ok()?;
        let code = Some(Code::from(error.canonical_code)).filter(|&code| code != Code::Ok)?;
        let verb = match verb {
            Verb::Insert => "insert",
            Verb::Delete => "delete",
            Verb::Modify | Verb::Unspecified => "modify",
        };
        let (table, key) = entry.describe();
        Some(FailedUpdate { verb, table, key, reason: explain(code, &error.message) })
    };
    let failures: Vec<_> = details.iter().zip(batch).filter_map(failure).collect();
    if failures.is_empty() { Error::from_status(status) } else { Error::Updates(failures) }
}
