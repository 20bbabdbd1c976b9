//! Lays out JSON as Druid does for `?pretty`, a piece at a time: a line for each field, and lists inline.

/// What is known of the text so far.
#[derive(Default)]
pub struct Pretty {
    /// For each open bracket, whether it is an object's.
    open: Vec<bool>,
    objects: usize,
    /// Nothing has followed the last opening bracket yet.
    is_empty: bool,
    is_in_string: bool,
    is_escaped: bool,
}

impl Pretty {
    /// Lays out the next piece, which may end anywhere.
    pub fn write(&mut self, piece: &[u8], out: &mut Vec<u8>) {
        for &byte in piece {
            if self.is_in_string {
                self.is_in_string = self.is_escaped || byte != b'"';
                self.is_escaped = !self.is_escaped && byte == b'\\';
                out.push(byte);
            } else if !byte.is_ascii_whitespace() {
                self.token(byte, out);
            }
        }
    }

    fn token(&mut self, byte: u8, out: &mut Vec<u8>) {
        let is_first = std::mem::take(&mut self.is_empty);
        if matches!(byte, b'}' | b']') {
            let is_object = self.open.pop() == Some(true);
            self.objects -= usize::from(is_object);
            self.part(is_object && !is_first, out);
            return out.push(byte);
        }
        let is_in_object = self.open.last() == Some(&true);
        if is_first {
            self.part(is_in_object, out);
        }
        out.extend_from_slice(if byte == b':' { b" : " } else { std::slice::from_ref(&byte) });
        match byte {
            b',' => self.part(is_in_object, out),
            b'"' => self.is_in_string = true,
            b'{' | b'[' => {
                self.open.push(byte == b'{');
                self.objects += usize::from(byte == b'{');
                self.is_empty = true;
            }
            _ => {}
        }
    }

    fn part(&self, by_line: bool, out: &mut Vec<u8>) {
        out.push(if by_line { b'\n' } else { b' ' });
        out.extend(std::iter::repeat_n(b' ', if by_line { 2 * self.objects } else { 0 }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_does_not_depend_on_where_pieces_end() {
        let json = r#"[{"a":[[1,2],[]],"b\\":{ },"c":[{"d":"é, \"{x}\": y"}]},null]"#;
        let expected = r#"[ {
  "a" : [ [ 1, 2 ], [ ] ],
  "b\\" : { },
  "c" : [ {
    "d" : "é, \"{x}\": y"
  } ]
}, null ]"#;
        for size in 1..=json.len() {
            let (mut pretty, mut out) = (Pretty::default(), Vec::new());
            json.as_bytes().chunks(size).for_each(|piece| pretty.write(piece, &mut out));
            assert_eq!(String::from_utf8(out).unwrap(), expected);
        }
    }
}
