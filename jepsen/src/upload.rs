//! A load whose bytes the caller sends by hand.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::Node;
use crate::wait::PATIENCE;

/// A request to the upload route with one file. Dropping it closes the connection.
pub struct Upload(TcpStream);

impl Upload {
    /// Sends the request up to the first byte of the file. `options` is the URL's query.
    pub fn start(node: &Node, data_source: &str, options: &str) -> Result<Self> {
        let host = node.url().trim_start_matches("http://");
        let mut connection = TcpStream::connect(host)?;
        connection.set_nodelay(true)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        connection.set_write_timeout(Some(PATIENCE))?;
        let head = format!(
            "POST /dolmen/v1/datasources/{data_source}/load?{options} HTTP/1.1\r\nHost: {host}\r\n\
             Content-Type: multipart/form-data; boundary=edge\r\nTransfer-Encoding: chunked\r\n\r\n"
        );
        connection.write_all(head.as_bytes())?;
        let mut upload = Self(connection);
        upload
            .send("--edge\r\nContent-Disposition: form-data; name=\"file\"; filename=\"upload\"\r\n\r\n")?;
        Ok(upload)
    }

    /// Sends more of the file. `text` must not be empty.
    pub fn send(&mut self, text: &str) -> Result<()> {
        Ok(self.0.write_all(format!("{:x}\r\n{text}\r\n", text.len()).as_bytes())?)
    }

    /// Ends the file and the request.
    pub fn finish(&mut self) -> Result<()> {
        self.send("\r\n--edge--\r\n")?;
        Ok(self.0.write_all(b"0\r\n\r\n")?)
    }

    /// Waits for the status and the body of the answer.
    pub fn answer(self) -> Result<(u16, Value)> {
        let (mut reader, mut head) = (BufReader::new(self.0), String::new());
        while reader.read_line(&mut head)? > "\r\n".len() {}
        let status = head.split(' ').nth(1).context("the answer has no status")?.parse()?;
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        let length = length.context("the answer has no length")?.parse()?;
        Ok((status, serde_json::from_reader(reader.take(length))?))
    }
}
