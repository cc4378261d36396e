//! A worker's transactions.

use causalmesh_checker::Transaction as Noted;
use causalmesh_client::Transaction;

use super::{
    Driver, Failure,
    record::{Tracked, unpadded},
    worker::{Entries, Worker},
};

impl<D: Driver> Worker<D> {
    pub async fn transact(&mut self, session: &mut Tracked<D>) {
        let transaction =
            session.driver.transactional().expect("a client with transactions").begin();
        let mut noted = Noted::default();
        let body = self.transaction_body(&transaction, &mut noted).await;
        let place = self.place("on", session);
        self.shared.record.lock().history.read_snapshot(&mut session.past, &place, &noted);
        if let Err(failure) = body {
            return self.back_off(failure, false).await;
        }
        let commit = async { Ok(transaction.commit().await?) };
        match self.write(&mut session.past, place, noted.writes(), commit).await {
            Ok(()) => self.shared.record.lock().tally.transactions += 1,
            Err(failure) => self.back_off(failure, true).await,
        }
    }

    /// Reads, forks, reads in both branches, writes in one, joins, and reads some keys again.
    async fn transaction_body(
        &mut self,
        trunk: &Transaction,
        noted: &mut Noted,
    ) -> Result<(), Failure> {
        let [first, left, right] = [(); 3].map(|()| self.keys(1..=3));
        let [early, late] = [self.deletes(0..=1), self.sets(1..=3)];
        self.read_snapshot(trunk, noted, &first).await?;
        self.buffer(trunk, noted, early)?;

        let (branch, mut noted_branch) = (trunk.fork().await?, noted.fork());
        let right = [&right[..], &first[..1]].concat();
        let reads = tokio::join!(
            self.read_snapshot(trunk, noted, &left),
            self.read_snapshot(&branch, &mut noted_branch, &right)
        );
        let again = [&right[..], &[late[0].0.clone()]].concat();
        self.buffer(&branch, &mut noted_branch, late)?;
        trunk.join(&branch)?;
        noted.join(noted_branch);
        reads.0.and(reads.1)?;
        self.read_snapshot(trunk, noted, &again).await
    }

    async fn read_snapshot(
        &self,
        branch: &Transaction,
        noted: &mut Noted,
        keys: &[String],
    ) -> Result<(), Failure> {
        for (key, value) in keys.iter().zip(branch.get_many(keys).await?) {
            noted.read(key, unpadded(value));
        }
        self.shared.record.lock().tally.reads += 1;
        Ok(())
    }

    fn buffer(
        &self,
        branch: &Transaction,
        noted: &mut Noted,
        entries: Entries,
    ) -> Result<(), Failure> {
        for (key, value) in entries {
            match &value {
                Some(value) => branch.set(&key, self.padded(value))?,
                None => branch.delete(&key)?,
            }
            noted.write(key, value);
        }
        Ok(())
    }
}
