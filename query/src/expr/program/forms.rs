//! Logic and choices over a block. Each argument counts only in the rows that are still open.

use dolmen_model::ColumnType;
use dolmen_segment::{Mask, Words};

use super::packed::{self, both, without};
use super::run::{Part, Run};
use crate::Error;
use crate::expr::functions::Form;
use crate::runtime::check_awaited;

/// A result that is settled some rows at a time.
struct Choice {
    result: Words,
    open: Mask,
}

impl Choice {
    /// Closes the open rows in which `values` failed.
    fn fail_with(&mut self, values: &Words) {
        self.result.failed |= &both(&self.open, &values.failed);
        self.open &= &!&values.failed;
    }

    /// Settles some open `rows`.
    fn take(&mut self, values: &Words, rows: &Mask) {
        packed::copy_rows(&values.words, rows, &mut self.result.words);
        self.result.nulls &= &!&without(rows, &values.nulls);
        self.result.failed |= &both(rows, &values.failed);
        self.open &= &!rows;
    }
}

impl Run<'_> {
    pub fn form(
        &self,
        form: Form,
        kind: ColumnType,
        parts: &[Part<'_>],
        wanted: &Mask,
    ) -> Result<Words, Error> {
        let mut choice = Choice { result: Words::null(self.rows), open: wanted.clone() };
        match form {
            Form::And | Form::Or => return self.logic(matches!(form, Form::Or), parts, choice),
            Form::Coalesce => {
                for &part in parts {
                    check_awaited()?;
                    let values = self.as_kind(part, kind, &choice.open)?;
                    choice.fail_with(&values);
                    choice.take(&values, &without(&choice.open, &values.nulls));
                }
            }
            Form::Searched => self.choose(kind, parts, &mut choice, |case, open| {
                let values = self.of(case, open)?;
                Ok((packed::positive_rows(&values, case.0.kind), values))
            })?,
            Form::Simple => {
                let (subject, subject_kind) = (self.of(parts[0], wanted)?, parts[0].0.kind);
                choice.fail_with(&subject);
                self.choose(kind, &parts[1..], &mut choice, |case, open| {
                    let values = self.of(case, open)?;
                    let equal = packed::equal_rows((&subject, subject_kind), (&values, case.0.kind));
                    Ok((without(&equal, &subject.nulls), values))
                })?;
            }
        }
        Ok(choice.result)
    }

    /// `test` gives the rows in which a case applies unless it is null, and the values of the case.
    fn choose(
        &self,
        kind: ColumnType,
        parts: &[Part<'_>],
        choice: &mut Choice,
        test: impl Fn(Part<'_>, &Mask) -> Result<(Mask, Words), Error>,
    ) -> Result<(), Error> {
        let (pairs, otherwise) = parts.as_chunks();
        for &[case, result] in pairs {
            check_awaited()?;
            let (applies, values) = test(case, &choice.open)?;
            choice.fail_with(&values);
            let rows = both(&choice.open, &without(&applies, &values.nulls));
            if !rows.is_empty() {
                choice.take(&self.as_kind(result, kind, &rows)?, &rows);
            }
        }
        if let Some(&result) = otherwise.first().filter(|_| !choice.open.is_empty()) {
            let rows = choice.open.clone();
            choice.take(&self.as_kind(result, kind, &rows)?, &rows);
        }
        Ok(())
    }

    fn logic(&self, decisive: bool, parts: &[Part<'_>], mut choice: Choice) -> Result<Words, Error> {
        let mut unknown = Mask::NONE;
        for &part in parts {
            check_awaited()?;
            let values = self.of(part, &choice.open)?;
            choice.fail_with(&values);
            let positive = packed::positive_rows(&values, part.0.kind);
            choice.open &= &!&without(&if decisive { positive } else { !&positive }, &values.nulls);
            unknown |= &values.nulls;
            if choice.open.is_empty() {
                break;
            }
        }
        let Choice { mut result, open } = choice;
        packed::spell_rows(&if decisive { !&open } else { open.clone() }, &mut result.words);
        result.nulls = both(&open, &unknown);
        Ok(result)
    }
}
