//! The thread that talks to one server.

use std::io;
use std::time::Instant;

use parking_lot::MutexGuard;

use super::post::{SendResult, post, printable};
use super::queue::{Queue, Task};
use super::spool::{SpoolFile, is_damage};
use super::{Agent, url_hash};
use crate::base::{Priority, lower_thread_priority, random};
use crate::format::delivery::{self, Envelope, Receipt};
use crate::model::BatchId;

/// A batch whose file gives a disk error this often in a row is set aside, so that the others can go.
const MAX_DAMAGED_READS: u32 = 5;

/// Sends batches and heartbeats to one server until the process ends.
pub fn run(agent: &Agent, server: usize) {
    lower_thread_priority(Priority::Flush);
    let mut sender = Sender { agent, server, damaged_reads: None };
    let mut queue = agent.queue.lock();
    loop {
        match queue.next(server, Instant::now()) {
            Task::Wait(until) => drop(agent.changed.wait_until(&mut queue, until)),
            Task::Heartbeat => MutexGuard::unlocked(&mut queue, || sender.heartbeat()),
            Task::Send(file) => MutexGuard::unlocked(&mut queue, || sender.deliver(file)),
        }
    }
}

struct Sender<'a> {
    agent: &'a Agent,
    server: usize,
    /// The batch whose file last gave a disk error, and how often it has.
    damaged_reads: Option<(BatchId, u32)>,
}

impl Sender<'_> {
    fn heartbeat(&self) {
        let problem = match self.post(None, &[]) {
            SendResult::Stored(_) => None,
            SendResult::NotStored(why)
            | SendResult::Unknown(why)
            | SendResult::Unacceptable(why) => Some(why),
        };
        self.conclude(self.agent.queue.lock(), problem, false);
    }

    fn deliver(&mut self, taken: SpoolFile) {
        let Self { agent, server, .. } = *self;
        let mut file = taken;
        let (receipt, problem) = match self.attempt(&taken, &mut file) {
            Err(error) => (None, self.handle_unreadable(&file, &error)),
            Ok(SendResult::Stored(receipt)) => {
                agent.files.remove(&file);
                (Some(receipt), None)
            }
            Ok(SendResult::Unacceptable(why)) => (None, agent.set_aside(&file, &why).err()),
            Ok(SendResult::NotStored(why)) if taken.bound_to.is_none() => {
                // If this fails, the batch stays bound, which is safe.
                let _ = agent.files.bind(&mut file, None);
                (None, Some(why))
            }
            Ok(SendResult::NotStored(why) | SendResult::Unknown(why)) => (None, Some(why)),
        };

        let mut queue = agent.queue.lock();
        queue.take(&taken, server);
        if problem.is_some() {
            queue.add(file, file.bound_to.map(|_| server));
        }
        if let Some(Receipt { rejected, reason, .. }) = receipt {
            queue.totals.windows_rejected = queue.totals.windows_rejected.saturating_add(rejected);
            queue.totals.delivered += 1;
            if rejected > 0 {
                let reason = printable(&reason.unwrap_or_default());
                log::warn!("the server rejected {rejected} windows of batch {}: {reason}", file.id);
            }
        }
        self.conclude(queue, problem, true);
    }

    /// Why a batch that could not be read has to be tried again, unless it has left the spool.
    fn handle_unreadable(&mut self, file: &SpoolFile, error: &io::Error) -> Option<String> {
        if self.agent.files.has_lost(file) {
            log::error!("batch {} is lost: something has removed it from the spool", file.id);
            self.agent.queue.lock().totals.dropped += 1;
            return None;
        }
        if is_damage(error) {
            let earlier = self.damaged_reads.filter(|(id, _)| *id == file.id);
            let count = earlier.map_or(1, |(_, count)| count.saturating_add(1));
            self.damaged_reads = Some((file.id, count));
            if count >= MAX_DAMAGED_READS {
                let reason = format!("it cannot be read: {error}");
                return self.agent.set_aside(file, &reason).err();
            }
        }
        Some(format!("cannot read batch {} in the spool: {error}", file.id))
    }

    /// Binds the batch to this server, and sends it. An error if it cannot be read.
    fn attempt(&self, taken: &SpoolFile, file: &mut SpoolFile) -> io::Result<SendResult> {
        let files = &self.agent.files;
        let body = delivery::compress(&files.read(file)?);
        Ok(match files.bind(file, Some(url_hash(&self.agent.servers[self.server]))) {
            Ok(()) => self.post(Some(taken), &body),
            Err(error) => SendResult::NotStored(files.fault(&error).to_string()),
        })
    }

    fn post(&self, file: Option<&SpoolFile>, body: &[u8]) -> SendResult {
        let (queue, now) = (self.agent.queue.lock(), self.agent.now());
        let waited = queue.oldest(file).map_or(0, |made| (now - made).0);
        let envelope = Envelope {
            agent: self.agent.name.clone(),
            id: file.map(|file| file.id),
            sent_ms: now,
            waited_ms: waited.clamp(0, u32::MAX.into()) as u32,
            waiting: (queue.len() - usize::from(file.is_some())) as u32,
        };
        drop(queue);
        post(&self.agent.servers[self.server], &envelope, body)
    }

    /// Sets the time of the next request, and logs an outage once.
    fn conclude(&self, mut queue: MutexGuard<'_, Queue>, problem: Option<String>, was_batch: bool) {
        let earlier = queue.routes[self.server].problem.take();
        match problem {
            Some(problem) => {
                if earlier.as_ref() != Some(&problem) {
                    log::warn!("batches wait in the spool, or go to another server: {problem}");
                }
                let jitter = random() as f64 / u64::MAX as f64;
                queue.fail(self.server, problem, jitter, Instant::now());
            }
            None => {
                if earlier.is_some() {
                    log::info!("{} answers again", self.agent.servers[self.server].base);
                }
                queue.succeed(self.server, was_batch, Instant::now());
            }
        }
        self.agent.changed.notify_all();
    }
}
