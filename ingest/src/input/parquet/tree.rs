//! Puts a row's groups, lists and maps together again from the levels of its columns.

use std::io;
use std::ops::Range;

use parquet::basic::{ConvertedType, Repetition};
use parquet::schema::types::{SchemaDescriptor, Type};

use super::leaf::Leaf;
use super::{Style, damaged, malformed};
use crate::input::lines::write_text;

pub struct Node {
    /// Below this definition level it is null.
    present: i16,
    /// Never empty.
    leaves: Range<usize>,
    shape: Shape,
}

enum Shape {
    Leaf,
    /// Each field follows its name and a colon.
    Group(Vec<(Vec<u8>, Node)>),
    /// With a key it is a map. It is empty at the level at which it is present.
    List {
        repetition: i16,
        key: Option<Box<Node>>,
        item: Box<Node>,
    },
}

#[derive(Clone, Copy, Default)]
struct Levels {
    definition: i16,
    repetition: i16,
}

impl Levels {
    fn inside_list(self) -> Self {
        Self { definition: self.definition + 1, repetition: self.repetition + 1 }
    }
}

/// The row of the top-level fields that are wanted, and its columns.
pub fn build(
    schema: &SchemaDescriptor,
    is_wanted: &dyn Fn(&str) -> bool,
    style: Style,
) -> io::Result<(Node, Vec<Leaf>)> {
    let (mut builder, mut fields) = (Builder { schema, style, next: 0, leaves: Vec::new() }, Vec::new());
    for field in schema.root_schema().get_fields() {
        match is_wanted(field.name()) {
            true => fields.push((label(field), builder.field(field, Levels::default())?)),
            false => builder.next += count_leaves(field),
        }
    }
    if fields.is_empty() {
        return Err(malformed("it has none of the columns that the task names".into()));
    }
    Ok((Node { present: 0, leaves: 0..builder.leaves.len(), shape: Shape::Group(fields) }, builder.leaves))
}

fn count_leaves(field: &Type) -> usize {
    if field.is_primitive() { 1 } else { field.get_fields().iter().map(|field| count_leaves(field)).sum() }
}

fn label(field: &Type) -> Vec<u8> {
    let mut label = Vec::new();
    write_text(field.name().as_bytes(), &mut label);
    label.push(b':');
    label
}

fn repetition(field: &Type) -> Repetition {
    let info = field.get_basic_info();
    if info.has_repetition() { info.repetition() } else { Repetition::REQUIRED }
}

struct Builder<'s> {
    schema: &'s SchemaDescriptor,
    style: Style,
    /// The next of the file's columns.
    next: usize,
    leaves: Vec<Leaf>,
}

impl Builder<'_> {
    fn field(&mut self, field: &Type, above: Levels) -> io::Result<Node> {
        match repetition(field) {
            Repetition::REQUIRED => self.value(field, above),
            Repetition::OPTIONAL => self.value(field, Levels { definition: above.definition + 1, ..above }),
            Repetition::REPEATED => Ok(list(above, None, self.value(field, above.inside_list())?)),
        }
    }

    fn value(&mut self, field: &Type, levels: Levels) -> io::Result<Node> {
        let first = self.leaves.len();
        let shape = if field.is_primitive() {
            self.leaves.push(Leaf::new(self.next, self.schema.column(self.next), self.style)?);
            self.next += 1;
            Shape::Leaf
        } else if let Some(node) = self.collection(field, levels)? {
            return Ok(node);
        } else {
            let fields =
                field.get_fields().iter().map(|field| Ok((label(field), self.field(field, levels)?)));
            Shape::Group(fields.collect::<io::Result<_>>()?)
        };
        if self.leaves.len() == first {
            return Err(damaged("a group has no fields"));
        }
        Ok(Node { present: levels.definition, leaves: first..self.leaves.len(), shape })
    }

    /// Reads a group that stands for a list or a map, in any of the layouts that writers have had.
    fn collection(&mut self, group: &Type, levels: Levels) -> io::Result<Option<Node>> {
        use ConvertedType::{LIST, MAP, MAP_KEY_VALUE};
        let (kind, inside) = (group.get_basic_info().converted_type(), levels.inside_list());
        let [repeated] = group.get_fields() else { return Ok(None) };
        if repetition(repeated) != Repetition::REPEATED {
            return Ok(None);
        }
        let is_item = repeated.name() == "array" || repeated.name() == format!("{}_tuple", group.name());
        Ok(Some(match (kind, if repeated.is_primitive() { &[] } else { repeated.get_fields() }) {
            (MAP | MAP_KEY_VALUE, [key, value]) if key.is_primitive() => {
                let key = self.field(key, inside)?;
                list(levels, Some(key), self.field(value, inside)?)
            }
            (LIST | MAP | MAP_KEY_VALUE, [item]) if !is_item && repetition(item) != Repetition::REPEATED => {
                list(levels, None, self.field(item, inside)?)
            }
            (LIST | MAP | MAP_KEY_VALUE, _) => list(levels, None, self.value(repeated, inside)?),
            _ => return Ok(None),
        }))
    }
}

fn list(levels: Levels, key: Option<Node>, item: Node) -> Node {
    let leaves = key.as_ref().unwrap_or(&item).leaves.start..item.leaves.end;
    let shape = Shape::List { repetition: levels.repetition + 1, key: key.map(Box::new), item: item.into() };
    Node { present: levels.definition, leaves, shape }
}

impl Node {
    /// Writes its next value as JSON, unless that makes `out` longer than `bytes_max`.
    pub fn write(&self, leaves: &mut [Leaf], out: &mut Vec<u8>, bytes_max: usize) -> io::Result<()> {
        let definition = leaves[self.leaves.start].definition;
        let absent = match &self.shape {
            _ if out.len() > bytes_max => return Err(io::ErrorKind::FileTooLarge.into()),
            _ if definition < self.present => &b"null"[..],
            Shape::List { key: None, .. } if definition == self.present => b"[]",
            Shape::List { .. } if definition == self.present => b"{}",
            Shape::Leaf => return leaves[self.leaves.start].write(out),
            Shape::Group(fields) => {
                for (place, (label, field)) in fields.iter().enumerate() {
                    out.push(if place == 0 { b'{' } else { b',' });
                    out.extend_from_slice(label);
                    field.write(leaves, out, bytes_max)?;
                }
                out.push(b'}');
                return Ok(());
            }
            Shape::List { repetition, key, item } => {
                out.push(if key.is_some() { b'{' } else { b'[' });
                loop {
                    if let Some(key) = key {
                        key.write_as_name(leaves, out, bytes_max)?;
                    }
                    item.write(leaves, out, bytes_max)?;
                    if leaves[self.leaves.start].repetition != *repetition {
                        out.push(if key.is_some() { b'}' } else { b']' });
                        return Ok(());
                    }
                    out.push(b',');
                }
            }
        };
        out.extend_from_slice(absent);
        leaves[self.leaves.clone()].iter_mut().try_for_each(Leaf::skip)
    }

    fn write_as_name(&self, leaves: &mut [Leaf], out: &mut Vec<u8>, bytes_max: usize) -> io::Result<()> {
        let start = out.len();
        self.write(leaves, out, bytes_max)?;
        if out.get(start) != Some(&b'"') {
            let key = out.split_off(start);
            write_text(&key, out);
        }
        out.push(b':');
        Ok(())
    }
}
