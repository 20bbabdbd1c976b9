//! IP addresses. An IPv4 address is dotted text or a long.

use std::net::{Ipv4Addr, Ipv6Addr};

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};

use super::arguments::{Settings, Stop};
use super::{Function, Gives, Kernel, kernel, plain, prepared};
use crate::expr::Value;

pub const TABLE: &[Function] = &[
    plain("ipv4_parse", 1..=1, |call| Ok(version_4(&call.single(0)?).map(i64::from).into())),
    plain("ipv4_stringify", 1..=1, |call| {
        let value = call.single(0)?;
        let address = Ipv4Addr::from(version_4(&value).ok_or(Stop::Null)?);
        Ok(if let Value::Text(_) = value { value } else { address.to_string().into() })
    })
    .giving(Gives::Text),
    prepared("ipv4_match", 2..=2, &[1], |settings| {
        subnet_test(settings, u32::BITS, |value| version_4(value).map(u128::from))
    })
    .giving(Gives::Truth),
    prepared("ipv6_match", 2..=2, &[1], |settings| subnet_test(settings, u128::BITS, version_6))
        .giving(Gives::Truth),
];

/// Unlike the standard library, Druid takes leading zeros, and for decimal.
fn version_4(value: &Value<'_>) -> Option<u32> {
    let text = match value {
        Value::Long(long) => return u32::try_from(*long).ok(),
        Value::Text(text) => text.trim_ascii(),
        _ => return None,
    };
    let is_plain = |part: &&str| part.len() <= 3 && part.bytes().all(|byte| byte.is_ascii_digit());
    let (mut parts, mut bytes) = (text.split('.'), [0; 4]);
    for byte in &mut bytes {
        *byte = parts.next().filter(is_plain)?.parse().ok()?;
    }
    parts.next().is_none().then_some(u32::from_be_bytes(bytes))
}

fn version_6(value: &Value<'_>) -> Option<u128> {
    let Value::Text(text) = value else { return None };
    let without_zone = text.trim_ascii().split('%').next()?;
    without_zone.parse::<Ipv6Addr>().ok().map(u128::from)
}

/// What is no address is in no subnet.
fn subnet_test(
    settings: &Settings<'_>,
    bits: u32,
    read: fn(&Value<'_>) -> Option<u128>,
) -> Result<Kernel, Invalid> {
    let parse = |spelling: &str| {
        let read = |text: &str| read(&Value::Text(text.into()));
        let (address, prefix) = spelling.split_once('/')?;
        let free_bits = match prefix.parse::<u32>() {
            Ok(length) => bits.checked_sub(length)?,
            Err(_) => {
                let mask = read(prefix)?;
                Some(mask.trailing_zeros().min(bits)).filter(|free| free + mask.count_ones() == bits)?
            }
        };
        Some((read(address)?, free_bits))
    };
    let subnet = settings.parse(1, |spelling| {
        parse(spelling).ok_or_else(|| invalid!("{} is not a subnet in CIDR notation", quote(spelling)))
    })?;
    let (subnet, free_bits) = subnet.ok_or_else(|| invalid!("the subnet is null"))?;
    kernel(move |call| {
        Ok(read(&call.single(0)?)
            .is_some_and(|address| (address ^ subnet).unbounded_shr(free_bits) == 0)
            .into())
    })
}
