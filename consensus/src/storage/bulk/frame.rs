//! The bytes of a segment file.
//!
//! ```text
//! file  = mark frame*
//! mark  = index: u64le, crc32(index): u32le
//! frame = head body
//! head  = kind: u8, length: u32le, term: u64le, leader: u64le, index: u64le,
//!         crc32(body): u32le, crc32(the head so far): u32le
//! ```
//!
//! The head has a checksum of its own, so a file can be walked without reading its commands. The mark
//! says that the entries below its index are synced, and is rewritten after each sync.

use std::io;

use bytes::{Buf, BufMut, Bytes};
use openraft::EntryPayload;

use crate::raft::{EncodedCommand, Entry, LeaderId, LogId};
use crate::storage::{damaged, record};

pub const MARK_BYTES: usize = 12;
pub const HEAD_BYTES: usize = 37;

const BLANK: u8 = 0;
const COMMAND: u8 = 1;
const MEMBERSHIP: u8 = 2;

pub fn encode_mark(synced: u64) -> [u8; MARK_BYTES] {
    let mut mark = [0; MARK_BYTES];
    let mut rest = &mut mark[..];
    rest.put_u64_le(synced);
    rest.put_u32_le(crc32fast::hash(&synced.to_le_bytes()));
    mark
}

/// `None` unless it is intact.
pub fn decode_mark(mark: &[u8; MARK_BYTES]) -> Option<u64> {
    Some((&mark[..]).get_u64_le()).filter(|&synced| encode_mark(synced) == *mark)
}

pub struct Head {
    kind: u8,
    pub length: u32,
    pub id: LogId,
    checksum: u32,
}

impl Head {
    /// `None` unless it is the intact head of entry `index`.
    pub fn decode(bytes: &[u8; HEAD_BYTES], index: u64) -> Option<Self> {
        let mut rest = &bytes[..];
        let (kind, length) = (rest.get_u8(), rest.get_u32_le());
        let leader = LeaderId { term: rest.get_u64_le(), node_id: rest.get_u64_le() };
        let id = LogId::new(leader, rest.get_u64_le());
        let head = Self { kind, length, id, checksum: rest.get_u32_le() };
        let intact = rest.get_u32_le() == crc32fast::hash(&bytes[..HEAD_BYTES - 4]);
        (intact && id.index == index && index < u64::MAX).then_some(head)
    }

    pub fn matches(&self, body: &[u8]) -> bool {
        crc32fast::hash(body) == self.checksum
    }
}

/// The head and the body apart, so that a command is not copied.
pub fn encode(entry: &Entry) -> io::Result<([u8; HEAD_BYTES], Bytes)> {
    let (kind, body) = match &entry.payload {
        EntryPayload::Blank => (BLANK, Bytes::new()),
        EntryPayload::Normal(command) => (COMMAND, command.0.clone()),
        EntryPayload::Membership(membership) => {
            (MEMBERSHIP, record::encode(&record::Membership::from(membership), "a membership")?.into())
        }
    };
    let mut head = [0; HEAD_BYTES];
    let (fields, mut checksum) = head.split_at_mut(HEAD_BYTES - 4);
    let mut rest = &mut *fields;
    rest.put_u8(kind);
    rest.put_u32_le(u32::try_from(body.len()).map_err(io::Error::other)?);
    rest.put_u64_le(entry.log_id.leader_id.term);
    rest.put_u64_le(entry.log_id.leader_id.node_id);
    rest.put_u64_le(entry.log_id.index);
    rest.put_u32_le(crc32fast::hash(&body));
    checksum.put_u32_le(crc32fast::hash(fields));
    Ok((head, body))
}

/// Takes entry `index` off the front of `bytes`, which its command goes on sharing.
pub fn decode(bytes: &mut Bytes, index: u64) -> io::Result<Entry> {
    let mismatch = || damaged(format!("log entry {index} does not match its checksum"));
    let head = bytes.first_chunk().and_then(|head| Head::decode(head, index)).ok_or_else(mismatch)?;
    bytes.advance(HEAD_BYTES);
    let body = bytes.split_to(bytes.len().min(head.length as usize));
    if !head.matches(&body) {
        return Err(mismatch());
    }
    let payload = match head.kind {
        BLANK => EntryPayload::Blank,
        COMMAND => EntryPayload::Normal(EncodedCommand(body)),
        MEMBERSHIP => {
            let membership: record::Membership = record::decode(&body, &format!("log entry {index}"))?;
            EntryPayload::Membership(membership.try_into()?)
        }
        kind => return Err(damaged(format!("log entry {index} is of unknown kind {kind}"))),
    };
    Ok(Entry { log_id: head.id, payload })
}
