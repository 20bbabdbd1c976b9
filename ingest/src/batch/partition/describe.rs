//! What the broker may take for granted of a partition's segment.
//!
//! It is read from the finished file, so it is true however the rows were divided.

use std::path::Path;

use dolmen_model::{Extent, Shard};
use dolmen_segment::{Column, Error, NULL_ID, Residence, Segment};

use super::keys::KEY_BYTES_MAX;
use crate::batch::spill::Slot;
use crate::spec::{Method, Partitioning};

pub fn describe(path: &Path, spec: &Partitioning, slot: Slot) -> Result<Option<Shard>, Error> {
    let segment = Segment::open(path, Residence::Mapped)?;
    let (mut extents, mut single_valued) = (Vec::new(), 0);
    for name in &spec.dimensions {
        let Some(Column::String(column)) = segment.column(name)? else { continue };
        single_valued += usize::from(!column.is_multi_value());
        let (mut cursor, last) = (column.dictionary().cursor(), column.dictionary().id_count() - 1);
        let mut text = |id| cursor.get(id).map(|text| text.map(String::from));
        let bounds = text(last.min(NULL_ID + 1))?.zip(text(last)?);
        // Every node holds them in its catalog.
        if bounds.as_ref().is_none_or(|(least, most)| least.len().max(most.len()) <= KEY_BYTES_MAX) {
            extents.push(Extent { dimension: name.clone(), bounds });
        }
    }
    Ok(match spec.method {
        Method::Range => (!extents.is_empty()).then_some(Shard::Ranged(extents)),
        Method::Hash { .. } if single_valued < spec.dimensions.len().max(1) || slot.partitions < 2 => None,
        Method::Hash { .. } => Some(Shard::Hashed {
            dimensions: spec.dimensions.clone(),
            number: slot.partition,
            count: slot.partitions,
        }),
    })
}
