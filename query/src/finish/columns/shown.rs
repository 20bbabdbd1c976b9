//! Columns as the answer has them.

use std::rc::Rc;

use super::Columns;
use crate::json::Cells;
use crate::plan::Output;
use crate::vector::Vector;

pub enum Shown {
    Values(Rc<Vector>),
}

impl From<Rc<Vector>> for Shown {
    fn from(values: Rc<Vector>) -> Self {
        Self::Values(values)
    }
}

impl Cells for Shown {
    fn write(&self, out: &mut Vec<u8>, row: usize) {
        match self {
            Self::Values(values) => values.write(out, row),
        }
    }
}

impl Columns<'_> {
    /// What the answer has for a column, which is not always what it is ordered and tested by.
    pub fn shown(&mut self, output: Output) -> Shown {
        self.get(output).into()
    }
}
