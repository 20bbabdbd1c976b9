//! Finding the groups of a search: for each dimension and each value that matches, the rows that have it.
//!
//! Each string of a dictionary is tested once. Rows are read only where one matches, and then only
//! those that the index names, or the blocks whose range of ids allows it.

use std::sync::{Arc, OnceLock};

use dolmen_model::{ColumnType, TIME_COLUMN};
use dolmen_segment::{BLOCK_ROWS, Column, Lists, Mask, NULL_ID, NumberColumn, Pick, Segment, StringColumn};
use foldhash::{HashMap, HashSet};
use futures::future::try_join_all;
use parking_lot::Mutex;

use super::buckets::Buckets;
use super::{Groups, Job, KeyBatch, stored_rows, workers_for};
use crate::extraction::{Extracted, Extraction, Scalar};
use crate::filter::{BoundFilter, Ranges, passing_ids};
use crate::metadata::Notes;
use crate::morsel::Morsel;
use crate::plan::{Dimension, Search};
use crate::runtime::{Reservation, check_awaited};
use crate::{Error, Slice};

/// In place of the id of a value that does not match.
const MISS: u32 = u32::MAX;
/// The verdicts on so many numbers are remembered.
const NUMBERS_KNOWN_MAX: usize = 1 << 16;
/// The positions of a group's keys.
const NAME: usize = 0;
const VALUE: usize = 1;
const TIME: usize = 2;

/// A slice, which has its filter bound by the first worker that needs it.
struct Shared {
    slice: Slice,
    filter: OnceLock<Result<(BoundFilter, Reservation), Error>>,
}

/// One dimension of one slice, as it is being read.
struct Task {
    shared: Arc<Shared>,
    dimension: Arc<Dimension>,
    name: u32,
    values: Values,
    morsels: std::vec::IntoIter<Morsel>,
    _memory: Reservation,
}

enum Values {
    Strings {
        column: Arc<StringColumn>,
        /// For each id of the dictionary, the id of its value in the result.
        found: Vec<u32>,
        /// The ids of the dictionary that match, and the same as a table.
        hits: Ranges,
        table: Vec<bool>,
        rows: Option<Vec<Mask>>,
    },
    Numbers(Arc<NumberColumn>, HashMap<Option<i64>, u32>),
}

struct Worker {
    job: Arc<Job>,
    search: Arc<Search>,
    groups: Groups,
    batch: Vec<KeyBatch>,
    buckets: Buckets,
}

pub async fn execute(job: &Arc<Job>, search: &Arc<Search>, slices: Vec<Slice>) -> Result<Groups, Error> {
    let (rows, own) = (stored_rows(&slices), search.clone());
    let tasks = slices.into_iter().flat_map(move |slice| {
        let dimensions = if own.dimensions.is_empty() {
            dimensions_of(&slice.segment)
        } else {
            Ok(own.dimensions.clone())
        };
        let shared = Arc::new(Shared { slice, filter: OnceLock::new() });
        match dimensions {
            Ok(dimensions) => {
                dimensions.into_iter().map(|dimension| Ok((shared.clone(), dimension))).collect()
            }
            Err(error) => vec![Err(error)],
        }
    });
    let tasks = Arc::new(Mutex::new(tasks));
    let workers = (0..workers_for(rows, job.lane.threads())).map(|_| {
        let (tasks, mut task, batch) = (tasks.clone(), None, vec![[NULL_ID; BLOCK_ROWS]; job.keys.len()]);
        let (job, search, groups) = (job.clone(), search.clone(), job.empty(0));
        let lane = job.lane.clone();
        let mut worker = Some(Worker { job, search, groups, batch, buckets: Buckets::NEW });
        lane.run_steps(move || {
            let Some(at_work) = &mut worker else { return Ok(None) };
            if task.as_mut().map_or(Ok(false), |task| at_work.step(task))? {
                return Ok(None);
            }
            task = None;
            let Some((shared, dimension)) = tasks.lock().next().transpose()? else {
                return Ok(worker.take().map(|it| it.groups));
            };
            task = at_work.begin(shared, dimension)?;
            Ok(None)
        })
    });
    job.merge(try_join_all(workers).await?).await
}

/// All the stored columns but the time and the metrics.
fn dimensions_of(segment: &Segment) -> Result<Vec<Arc<Dimension>>, Error> {
    let notes = Notes::of(segment)?;
    let others: HashSet<&str> = notes.metrics().map(|(name, _)| name).chain([TIME_COLUMN]).collect();
    let names = segment.schema().map(|(name, _)| &**name).filter(|name| !others.contains(name));
    Ok(names.map(|name| Dimension::plain(name.into(), name.into(), ColumnType::String).into()).collect())
}

impl Shared {
    fn filter(&self, job: &Job) -> Result<&BoundFilter, Error> {
        let bind = || {
            let mut memory = job.budget.reservation();
            Ok((BoundFilter::new(&job.plan.filter, &self.slice.segment, &mut memory)?, memory))
        };
        self.filter.get_or_init(bind).as_ref().map(|(filter, _)| filter).map_err(Error::clone)
    }
}

impl Worker {
    /// `None` if no row can match.
    fn begin(&self, shared: Arc<Shared>, dimension: Arc<Dimension>) -> Result<Option<Task>, Error> {
        let (mut memory, segment) = (self.job.budget.reservation(), &shared.slice.segment);
        if shared.filter(&self.job)?.constant() == Some(false) {
            return Ok(None);
        }
        let values = match segment.column(&dimension.column)? {
            Some(Column::String(column)) => {
                let (count, blocks) = (column.dictionary().id_count(), segment.rows().div_ceil(BLOCK_ROWS));
                memory.cover(24 * count as usize + blocks * size_of::<Mask>())?;
                let (predicate, mut found) = (&self.search.predicate, vec![MISS; count as usize]);
                let candidates = match dimension.extraction {
                    None => passing_ids(column, predicate, predicate.null_is_true)?,
                    Some(_) => Ranges::new([0..=i64::from(count) - 1]),
                };
                let (mut cursor, mut hits) = (column.dictionary().cursor(), Ranges::default());
                for id in candidates.all().iter().cloned().flatten() {
                    check_awaited()?;
                    found[id as usize] = self.find(&dimension, cursor.get(id as u32)?.into())?;
                    if found[id as usize] != MISS {
                        hits.push(id..=id);
                    }
                }
                if hits.all().is_empty() {
                    return Ok(None);
                }
                Values::Strings {
                    column: column.clone(),
                    table: found.iter().map(|&id| id != MISS).collect(),
                    found,
                    rows: column.rows_with(hits.all().iter().cloned().flatten().map(|id| id as u32))?,
                    hits,
                }
            }
            Some(Column::Number(column)) => {
                memory.cover(64 * NUMBERS_KNOWN_MAX.min(segment.rows()))?;
                Values::Numbers(column.clone(), HashMap::default())
            }
            _ => return Ok(None),
        };
        let (name, morsels) = (self.job.keys[NAME].writer().text(&dimension.name)?, shared.slice.morsels()?);
        Ok(Some(Task { shared, dimension, name, values, morsels: morsels.into_iter(), _memory: memory }))
    }

    /// The id in the result of what `dimension` makes of a value, or [`MISS`].
    fn find(&self, dimension: &Dimension, value: Scalar<'_>) -> Result<u32, Error> {
        let (predicate, none) = (&self.search.predicate, Extraction::default());
        match dimension.extraction.as_deref().unwrap_or(&none).apply(value) {
            Extracted::Text(text) if predicate.passes_text(&text) => {
                self.job.keys[VALUE].writer().text(&text)
            }
            Extracted::Null if predicate.null_is_true => Ok(NULL_ID),
            _ => Ok(MISS),
        }
    }

    /// Reads the task's next morsel, unless it has no more.
    fn step(&mut self, task: &mut Task) -> Result<bool, Error> {
        let Some(morsel) = task.morsels.next() else { return Ok(false) };
        let (shared, mut lists, mut matches) = (task.shared.clone(), Lists::default(), Vec::new());
        let (mut picked, mut ids) = ([0; BLOCK_ROWS], [0; BLOCK_ROWS]);
        for (block, mut passing) in morsel.blocks(shared.filter(&self.job)?) {
            matches.clear();
            match &mut task.values {
                Values::Strings { column, found, hits, table, rows } => {
                    let (min, max) = column.id_range(block).into_inner();
                    match (rows, hits.touching(min.into(), max.into())) {
                        (_, []) => continue,
                        (Some(rows), _) => passing &= &rows[block],
                        (None, hits) => column.narrow(block, hits, table, &mut passing),
                    }
                    let pick = passing.pick(&mut picked);
                    if !column.is_multi_value() {
                        let ids = column.read_ids(block, pick, &mut ids);
                        matches
                            .extend(pick.iter().zip(ids).map(|(row, id)| (row as u16, found[*id as usize])));
                        // A damaged index may name any rows.
                        matches.retain(|&(_, id)| id != MISS);
                    } else if !pick.is_empty() {
                        column.read_lists(block, &mut lists);
                        match_strings(&lists, found, pick, &mut matches);
                    }
                }
                Values::Numbers(column, known) => self.match_numbers(
                    &task.dimension,
                    (column, known),
                    block,
                    passing.pick(&mut picked),
                    &mut matches,
                )?,
            }
            for matches in matches.chunks(BLOCK_ROWS) {
                self.count(&shared.slice.segment, block, task.name, matches)?;
            }
        }
        Ok(true)
    }

    fn match_numbers(
        &self,
        dimension: &Dimension,
        (column, known): (&NumberColumn, &mut HashMap<Option<i64>, u32>),
        block: usize,
        pick: Pick<'_>,
        matches: &mut Vec<(u16, u32)>,
    ) -> Result<(), Error> {
        let (nulls, mut words) = (column.nulls(block).unwrap_or(Mask::NONE), [0; BLOCK_ROWS]);
        column.read_words(block, pick, &mut words);
        if known.len() + BLOCK_ROWS > NUMBERS_KNOWN_MAX {
            known.clear();
        }
        let scalar =
            |word: Option<i64>| word.map_or(Scalar::Null, |word| Scalar::of_word(word, column.kind()));
        for (row, word) in pick.iter().zip(words) {
            let word = (!nulls.has(row)).then_some(word);
            let id = match known.get(&word) {
                Some(&id) => id,
                None => *known.entry(word).or_insert(self.find(dimension, scalar(word))?),
            };
            matches.extend((id != MISS).then_some((row as u16, id)));
        }
        Ok(())
    }

    /// Counts pairs of a row and the id of a value.
    fn count(
        &mut self,
        segment: &Segment,
        block: usize,
        name: u32,
        matches: &[(u16, u32)],
    ) -> Result<(), Error> {
        let Self { job, groups, batch, buckets, .. } = self;
        let (rows, values): (Vec<u16>, Vec<u32>) = matches.iter().copied().unzip();
        batch[NAME][..rows.len()].fill(name);
        batch[VALUE][..rows.len()].copy_from_slice(&values);
        if let Some(keys) = job.keys.get(TIME) {
            let mut times = [0; BLOCK_ROWS];
            let times = segment.times()?.read_longs(block, Pick::Rows(&rows), &mut times);
            buckets.of_rows(times, &job.grouping.granularity, keys, &mut batch[TIME][..rows.len()])?;
        }
        let mut slots = [0; BLOCK_ROWS];
        let targets = groups.table.assign(batch, &mut slots[..rows.len()])?;
        groups.table.rows.fold_longs(targets, &[1; BLOCK_ROWS], true);
        Ok(())
    }
}

/// Unlike in a groupBy, a row that has a value twice counts once.
fn match_strings(lists: &Lists, found: &[u32], pick: Pick<'_>, matches: &mut Vec<(u16, u32)>) {
    let mut distinct = Vec::new();
    for row in pick.iter() {
        let mut ids = lists.row(row);
        if ids.len() > 1 {
            ids.clone_into(&mut distinct);
            distinct.sort_unstable();
            distinct.dedup();
            ids = &distinct;
        }
        matches.extend(ids.iter().map(|&id| (row as u16, found[id as usize])).filter(|&(_, id)| id != MISS));
    }
}
