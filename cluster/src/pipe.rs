//! An ordered stream of frames between two members, over packets that may be lost or repeated.
//!
//! Every byte has an offset, and is kept until the other side has acknowledged it. So a frame
//! arrives once or not at all, whatever its size. An idle pipe sends nothing. This holds the state
//! and reads no clock and no socket.
//!
//! A packet is `I`, the version, the acknowledged offset, the data's offset, the sender's load, the
//! data, and a CRC-32 of all that. A frame is its length and its bytes. Numbers are big-endian.

use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::transport::{MAX_PACKET, VERSION};

const MAGIC: u8 = b'I';

const HEADER: usize = 2 + 8 + 8 + 4 + 4;
const CHECKSUM: usize = 4;
/// How much may be under way. It is well below what makes a broker drop a slow reader.
const WINDOW: u64 = 4 << 20;
/// How long an acknowledgement waits for data to ride on.
const ACK_DELAY: Duration = Duration::from_millis(20);
const RESEND_AFTER: Duration = Duration::from_millis(300);
/// An emptied buffer that is larger than this is given back.
const KEPT: usize = 1 << 20;

/// How busy a host is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub calls: u32,
    pub workers: u32,
}

pub struct Pipe {
    /// What has not been acknowledged, which starts at the offset `acknowledged`.
    outgoing: BytesMut,
    acknowledged: u64,
    /// Where the next packet starts, and the furthest that any has reached.
    cursor: u64,
    furthest: u64,
    resend_at: Option<Instant>,
    /// Whether only one packet is out, to see if the other side is back.
    probing: bool,
    /// Since when data has been out with no packet from the other side.
    waiting_since: Option<Instant>,
    largest_packet: usize,

    incoming: BytesMut,
    received: u64,
    /// What the other side was last told of that, and when it must be told again.
    reported: u64,
    report_at: Option<Instant>,
    largest_frame: u64,
    /// The rest of a frame that is too large.
    skipping: u64,

    /// When the sender was told to ask for a packet again.
    asks_at: Option<Instant>,
}

impl Pipe {
    pub fn new(largest_frame: u64) -> Self {
        let (outgoing, acknowledged, cursor, furthest, resend_at, probing) = Default::default();
        let (incoming, received, reported, report_at, skipping) = Default::default();
        Self {
            outgoing,
            acknowledged,
            cursor,
            furthest,
            resend_at,
            probing,
            waiting_since: None,
            largest_packet: MAX_PACKET,
            incoming,
            received,
            reported,
            report_at,
            largest_frame,
            skipping,
            asks_at: None,
        }
    }

    /// Gives the offset at which the frame ends.
    pub fn write(&mut self, frame: &[u8]) -> u64 {
        self.outgoing.put_u64(frame.len() as u64);
        self.outgoing.put_slice(frame);
        self.acknowledged + self.outgoing.len() as u64
    }

    /// The bytes that have not been acknowledged.
    pub fn backlog(&self) -> usize {
        self.outgoing.len()
    }

    /// Whether all up to an offset has ever been sent, and so may have arrived.
    pub fn has_sent(&self, offset: u64) -> bool {
        offset <= self.furthest
    }

    /// Whether anything has been written or has arrived.
    pub fn is_used(&self) -> bool {
        self.acknowledged + self.received > 0 || !self.outgoing.is_empty()
    }

    /// For how long the other side has owed an answer.
    pub fn silence(&self, now: Instant) -> Duration {
        self.waiting_since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }

    /// Has the next packet go out at once, even if it only acknowledges.
    pub fn acknowledge(&mut self, now: Instant) {
        self.report_at = Some(now);
    }

    /// Keeps packets within this many bytes from now on.
    pub fn limit_packets(&mut self, bytes: usize) {
        self.largest_packet = bytes.clamp(HEADER + 1 + CHECKSUM, MAX_PACKET);
    }

    /// The next packet, or else when to ask again.
    pub fn packet(
        &mut self,
        now: Instant,
        load: impl FnOnce() -> Load,
    ) -> Result<Bytes, Option<Instant>> {
        if self.resend_at.take_if(|at| *at <= now).is_some() {
            (self.cursor, self.probing) = (self.acknowledged, true);
        }
        let data = self.next_data();
        if data.is_empty() && self.report_at.is_none_or(|at| now < at) {
            // A time that is too early is left alone, which spares most calls a new timer.
            let earlier = self.asks_at.filter(|&at| now < at);
            self.asks_at = earlier.into_iter().chain(self.next_due()).min();
            return Err(self.asks_at);
        }
        let (mut packet, load) = (Vec::with_capacity(HEADER + data.len() + CHECKSUM), load());
        packet.put_slice(&[MAGIC, VERSION]);
        packet.put_u64(self.received);
        packet.put_u64(self.cursor);
        packet.put_u32(load.calls);
        packet.put_u32(load.workers);
        packet.put_slice(data);
        packet.put_u32(crc32fast::hash(&packet));
        self.cursor += data.len() as u64;
        self.furthest = self.furthest.max(self.cursor);
        if self.cursor > self.acknowledged {
            self.resend_at.get_or_insert(now + RESEND_AFTER);
            self.waiting_since.get_or_insert(now);
        }
        (self.reported, self.report_at) = (self.received, None);
        Ok(packet.into())
    }

    fn next_data(&self) -> &[u8] {
        let start = (self.cursor - self.acknowledged) as usize;
        let room =
            if self.probing && start > 0 { 0 } else { (WINDOW as usize).saturating_sub(start) };
        let data = &self.outgoing[start..];
        &data[..data.len().min(room).min(self.largest_packet - HEADER - CHECKSUM)]
    }

    fn next_due(&self) -> Option<Instant> {
        self.resend_at.into_iter().chain(self.report_at).min()
    }

    /// Whether there will be a packet before the time that [`packet`](Self::packet) last gave.
    pub fn is_due_sooner(&self) -> bool {
        let is_sooner = |due| self.asks_at.is_none_or(|asks_at| due < asks_at);
        !self.next_data().is_empty() || self.next_due().is_some_and(is_sooner)
    }

    /// Takes a packet in. One that is refused changes nothing.
    pub fn receive(&mut self, packet: &[u8], now: Instant) -> Result<Load, String> {
        match packet {
            [MAGIC, VERSION, ..] if packet.len() >= HEADER + CHECKSUM => {}
            [MAGIC, version, ..] if *version != VERSION => {
                return Err(format!(
                    "it is of version {version}, and this release speaks {VERSION}"
                ));
            }
            _ => return Err("it is not a packet".to_owned()),
        }
        let (body, mut checksum) = packet.split_at(packet.len() - CHECKSUM);
        let mut data = &body[2..];
        let (acknowledged, offset) = (data.get_u64(), data.get_u64());
        let load = Load { calls: data.get_u32(), workers: data.get_u32() };
        if crc32fast::hash(body) != checksum.get_u32() || acknowledged > self.furthest {
            return Err("it is garbled".to_owned());
        }
        if acknowledged > self.acknowledged {
            self.outgoing.advance((acknowledged - self.acknowledged) as usize);
            (self.acknowledged, self.cursor, self.probing) =
                (acknowledged, self.cursor.max(acknowledged), false);
            self.resend_at = (self.cursor > acknowledged).then(|| now + RESEND_AFTER);
            shrink(&mut self.outgoing);
        }
        self.waiting_since = (self.furthest > self.acknowledged).then_some(now);
        if !data.is_empty() {
            let seen =
                self.received.checked_sub(offset).and_then(|seen| usize::try_from(seen).ok());
            let new = seen.and_then(|seen| data.get(seen..)).unwrap_or_default();
            self.incoming.put_slice(new);
            self.received += new.len() as u64;
            let is_urgent = new.is_empty() || self.received - self.reported >= WINDOW / 4;
            let at = if is_urgent { now } else { now + ACK_DELAY };
            self.report_at = Some(self.report_at.map_or(at, |earlier| earlier.min(at)));
        }
        Ok(load)
    }

    /// The next whole frame that has arrived.
    pub fn read(&mut self) -> Option<Bytes> {
        loop {
            let skipped = self.skipping.min(self.incoming.len() as u64);
            self.incoming.advance(skipped as usize);
            self.skipping -= skipped;
            // A frame shares this buffer, whose true size shows only once that frame is dropped.
            shrink(&mut self.incoming);
            let length = u64::from_be_bytes(*self.incoming.first_chunk()?);
            if length > self.largest_frame {
                tracing::warn!(length, "a frame that is too large was dropped");
                self.skipping = length.saturating_add(8);
                continue;
            }
            if (self.incoming.len() as u64 - 8) < length {
                return None;
            }
            self.incoming.advance(8);
            return Some(self.incoming.split_to(length as usize).freeze());
        }
    }
}

fn shrink(buffer: &mut BytesMut) {
    if buffer.is_empty() && buffer.try_reclaim(KEPT) {
        *buffer = BytesMut::new();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_arrive_once_and_in_order_through_loss_repeats_and_damage() {
        let (mut near, mut far, mut now) = (Pipe::new(1 << 24), Pipe::new(1 << 24), Instant::now());
        let frames: Vec<_> = (0..200_usize).map(|n| vec![n as u8; n * n * n % 900_000]).collect();
        frames.iter().for_each(|frame| _ = near.write(frame));
        let (mut arrived, mut count) = (Vec::new(), 0_usize);
        let mut carry = |from: &mut Pipe, to: &mut Pipe, now| {
            while let Ok(packet) = from.packet(now, Load::default) {
                count += 1;
                let mut damaged = packet.to_vec();
                damaged[count % packet.len()] ^= 0x10;
                to.receive(&damaged, now).unwrap_err();
                (0..[1, 2, 1, 1, 1, 1, 0][count % 7])
                    .for_each(|_| _ = to.receive(&packet, now).unwrap());
            }
        };
        while near.backlog() > 0 {
            carry(&mut near, &mut far, now);
            arrived.extend(std::iter::from_fn(|| far.read()));
            now += ACK_DELAY;
            carry(&mut far, &mut near, now);
        }
        assert!(arrived == frames);
        assert_eq!(near.packet(now + RESEND_AFTER, Load::default), Err(None));
    }

    #[test]
    fn the_sender_is_woken_only_for_what_it_would_be_late_for() {
        let (mut near, mut far, now) = (Pipe::new(4), Pipe::new(4), Instant::now());
        let mut carry = |far: &mut Pipe| {
            near.write(b"call");
            let packet = near.packet(now, Load::default).unwrap();
            far.receive(&packet, now).unwrap();
            packet
        };
        carry(&mut far);
        assert!(far.is_due_sooner());
        assert_eq!(far.packet(now, Load::default), Err(Some(now + ACK_DELAY)));
        let packet = carry(&mut far);
        assert!(!far.is_due_sooner());
        // A repeat shows that an acknowledgement was lost.
        far.receive(&packet, now).unwrap();
        assert!(far.is_due_sooner());
    }

    #[test]
    fn silence_lasts_from_the_first_packet_that_is_not_answered() {
        let (mut near, mut far, now) = (Pipe::new(4), Pipe::new(4), Instant::now());
        let later = now + RESEND_AFTER;
        assert_eq!(near.silence(later), Duration::ZERO);
        near.write(b"ping");
        near.packet(now, Load::default).unwrap();
        far.receive(&near.packet(later, Load::default).unwrap(), later).unwrap();
        assert_eq!(near.silence(later), RESEND_AFTER);
        far.acknowledge(later);
        near.receive(&far.packet(later, Load::default).unwrap(), later).unwrap();
        assert_eq!(near.silence(later + RESEND_AFTER), Duration::ZERO);
    }

    #[test]
    fn a_frame_that_is_too_large_is_skipped() {
        let (mut near, mut far, now) = (Pipe::new(0), Pipe::new(4), Instant::now());
        near.write(b"too large");
        near.write(b"fits");
        far.receive(&near.packet(now, Load::default).unwrap(), now).unwrap();
        assert_eq!((far.read().as_deref(), far.read()), (Some(&b"fits"[..]), None));
    }

    #[test]
    fn a_newer_version_is_named() {
        assert!(Pipe::new(0).receive(b"I\x02", Instant::now()).unwrap_err().contains("version 2"));
    }
}
