//! Whose a place is, and whether it is their deep storage or their backup.

use dolmen_model::invalid;
use object_store::PutMode;
use serde_json::{Value, json};

use super::{CLUSTER, ExternalStorage, METADATA, SEGMENTS};
use crate::Error;

const FORMAT: u64 = 1;
const CLUSTER_BYTES_MAX: usize = 64 << 10;

/// What the object [`CLUSTER`] says.
#[derive(Clone, Copy)]
pub struct Mark {
    cluster: u64,
    is_backup: bool,
}

impl ExternalStorage {
    /// The id of the cluster that owns the place as its deep storage. A backup is an error.
    ///
    /// Once there has been an owner, a directory that has none is taken to be unmounted, and every call
    /// fails until it is back.
    pub async fn owner(&self) -> Result<Option<u64>, Error> {
        self.mark().await?.map(|mark| self.unless_backup(mark)).transpose()
    }

    /// Makes `cluster_id` the owner unless there is one, and returns the owner.
    pub async fn claim(&self, cluster_id: u64) -> Result<u64, Error> {
        self.unless_backup(self.claim_as(Mark { cluster: cluster_id, is_backup: false }).await?)
    }

    /// Makes the place the deep storage of `cluster_id`, whatever it was before.
    pub async fn take_over(&self, cluster_id: u64) -> Result<(), Error> {
        self.put_mark(Mark { cluster: cluster_id, is_backup: false }, PutMode::Overwrite).await
    }

    /// Makes an empty place a backup of a cluster, and fails for any other that is not one already.
    pub(crate) async fn claim_for_backup(&self, cluster_id: u64) -> Result<(), Error> {
        self.claim_as(Mark { cluster: cluster_id, is_backup: true }).await?;
        self.check_backup(cluster_id).await
    }

    /// Fails unless the place is a backup of this cluster.
    pub(crate) async fn check_backup(&self, cluster_id: u64) -> Result<(), Error> {
        let what = match self.mark().await? {
            Some(Mark { cluster, is_backup: true }) if cluster == cluster_id => return Ok(()),
            Some(Mark { is_backup: true, .. }) => "holds a backup of another cluster",
            Some(Mark { cluster, .. }) if cluster == cluster_id => "is this cluster's deep storage",
            Some(_) => "is the deep storage of another cluster",
            None => "has been emptied",
        };
        Err(invalid!("{} {what}; back up to another place", self.location()).into())
    }

    fn unless_backup(&self, mark: Mark) -> Result<u64, Error> {
        let location = self.location();
        match mark.is_backup {
            false => Ok(mark.cluster),
            true => Err(Error::Fault(format!(
                "{location} holds a backup, which a cluster would overwrite; choose another --deep-storage. \
                 To start from the backup, run `dolmen restore {location}` with an empty --data-dir"
            ))),
        }
    }

    /// It fails if a later release wrote the place.
    pub(crate) async fn mark(&self) -> Result<Option<Mark>, Error> {
        let Some(bytes) = self.objects.read(CLUSTER, CLUSTER_BYTES_MAX).await? else { return Ok(None) };
        self.objects.note_owned();
        let (mark, url) =
            (serde_json::from_slice::<Value>(&bytes).unwrap_or_default(), self.objects.url(CLUSTER));
        match (mark["format"].as_u64(), mark["cluster"].as_u64()) {
            (Some(FORMAT), Some(cluster)) => Ok(Some(Mark { cluster, is_backup: mark["backup"] == true })),
            (Some(format), _) if format > FORMAT => Err(Error::Fault(format!(
                "{url} has format {format}, and this release reads {FORMAT}; use a newer release"
            ))),
            _ => Err(Error::Fault(format!("{url} is damaged or is not Dolmen's; check the location"))),
        }
    }

    async fn claim_as(&self, wanted: Mark) -> Result<Mark, Error> {
        if let Some(mark) = self.mark().await? {
            return Ok(mark);
        }
        let is_used = self.objects.has_any(SEGMENTS).await? || self.objects.has_any(METADATA).await?;
        if !is_used {
            self.put_mark(wanted, PutMode::Create).await?;
        }
        // Another node may have claimed the place, and written to it, since the first look.
        self.mark().await?.ok_or_else(|| match is_used {
            true => Error::Fault(format!(
                "{} has files under {SEGMENTS}/ or {METADATA}/ but no `{CLUSTER}` that says whose they are, \
                 so they would be deleted as orphans; choose an empty location",
                self.location()
            )),
            false => {
                Error::Unavailable(format!("another write of {} is under way", self.objects.url(CLUSTER)))
            }
        })
    }

    async fn put_mark(&self, Mark { cluster, is_backup }: Mark, mode: PutMode) -> Result<(), Error> {
        let mut mark = json!({"format": FORMAT, "cluster": cluster});
        if is_backup {
            mark["backup"] = true.into();
        }
        self.objects.put(CLUSTER, format!("{mark}\n").into(), mode).await?;
        self.objects.note_owned();
        Ok(())
    }
}
