//! `dolmen user` and `dolmen token`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::client::{Server, items, read_json, text};
use crate::serve::units;
use crate::{print, secret, table};

#[derive(clap::Subcommand)]
pub enum UserCommand {
    /// Show the users, their rights and their tokens
    List(Server),
    /// Make a user
    Add {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        rights: Grants,
        #[command(flatten)]
        password: NewPassword,
        /// Give it none, so that only its tokens work
        #[arg(long, conflicts_with = "password_file")]
        no_password: bool,
    },
    /// Change a user's password
    Password {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        password: NewPassword,
    },
    /// Replace all of a user's rights
    Rights {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        rights: Grants,
    },
    /// Remove a user and its tokens
    Remove(Target),
}

#[derive(clap::Subcommand)]
pub enum TokenCommand {
    /// Print a new token that has a user's rights. It is shown only once
    Create {
        #[command(flatten)]
        target: Target,
        /// What it is for
        #[arg(long, value_name = "TEXT")]
        label: Option<String>,
        /// How long it works, such as 30d [default: until it is revoked]
        #[arg(long, value_name = "TIME", value_parser = units::duration)]
        expires_in: Option<Duration>,
    },
    /// Make a token stop working
    Revoke {
        #[command(flatten)]
        target: Target,
        /// Its id, from `dolmen user list`
        id: String,
    },
}

#[derive(clap::Args)]
pub struct Target {
    /// The user's name
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: String,
    #[command(flatten)]
    server: Server,
}

#[derive(clap::Args)]
pub struct Grants {
    /// The data sources that it may query. '*' is all, and the cluster's state
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    read: Vec<String>,
    /// Those that it may also push and load into
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    write: Vec<String>,
    /// Those that it may also set rules for and delete. '*' is also the users and the nodes
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    admin: Vec<String>,
}

#[derive(clap::Args)]
pub struct NewPassword {
    /// A file with the new password [default: a prompt]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

pub fn run_user(command: &UserCommand) -> Result<()> {
    let (target, done) = match command {
        UserCommand::List(server) => return list(server),
        UserCommand::Add { target, rights, password, no_password } => {
            let is_new = !items(&all(&target.server)?).any(|user| user["name"] == *target.name);
            ensure!(is_new, "the user {} exists already", target.name);
            let password = (!no_password).then(|| password.read()).transpose()?;
            target.put(&json!({"password": password, "rights": rights.to_json()}))?;
            (target, "Made")
        }
        UserCommand::Password { target, password } => {
            target.check_exists()?;
            target.put(&json!({"password": password.read()?}))?;
            (target, "Changed the password of")
        }
        UserCommand::Rights { target, rights } => {
            target.check_exists()?;
            let rights = rights.to_json();
            target.put(&json!({"rights": rights}))?;
            return print(format!("The rights of {} are now: {}.\n", target.name, describe(&rights)));
        }
        UserCommand::Remove(target) => {
            target.delete(&[])?;
            (target, "Removed")
        }
    };
    print(format!("{done} the user {}.\n", target.name))
}

pub fn run_token(command: &TokenCommand) -> Result<()> {
    match command {
        TokenCommand::Create { target, label, expires_in } => {
            let seconds = expires_in.map(|life| life.as_secs_f64().ceil() as u64);
            let form = json!({"label": label, "expiresInSeconds": seconds}).to_string();
            let response = target.server.agent()?.post(target.route(&["tokens"])).send(form);
            print(format!("{}\n", text(&read_json(target.server.body(response)?)?["token"])))
        }
        TokenCommand::Revoke { target, id } => {
            target.delete(&["tokens", id])?;
            print(format!("Revoked the token {id}.\n"))
        }
    }
}

impl Target {
    fn route(&self, rest: &[&str]) -> String {
        self.server.route(&[&["dolmen", "v1", "users", &self.name], rest].concat())
    }

    fn check_exists(&self) -> Result<()> {
        self.server.body(self.server.agent()?.get(self.route(&[])).call()).map(drop)
    }

    fn put(&self, form: &Value) -> Result<()> {
        self.server.body(self.server.agent()?.put(self.route(&[])).send(form.to_string())).map(drop)
    }

    fn delete(&self, rest: &[&str]) -> Result<()> {
        self.server.body(self.server.agent()?.delete(self.route(rest)).call()).map(drop)
    }
}

impl Grants {
    /// Of two rights on one name, the greater is set last.
    fn to_json(&self) -> Value {
        let mut rights = json!({"dataSources": {}});
        for (right, names) in [("read", &self.read), ("write", &self.write), ("admin", &self.admin)] {
            for name in names.iter().map(|name| name.trim()) {
                *(if name == "*" { &mut rights["all"] } else { &mut rights["dataSources"][name] }) =
                    right.into();
            }
        }
        rights
    }
}

impl NewPassword {
    fn read(&self) -> Result<String> {
        if let Some(path) = &self.password_file {
            return secret::read_password(path);
        }
        let ask = |prompt| secret::ask(prompt, "give --password-file");
        let password = ask("New password: ")?;
        dolmen_roles::accounts::check_password(&password)?;
        ensure!(password == ask("Once more: ")?, "the two passwords differ");
        Ok(password)
    }
}

fn all(server: &Server) -> Result<Value> {
    read_json(server.body(server.agent()?.get(server.route(&["dolmen", "v1", "users"])).call())?)
}

/// Such as `read *, write sales`.
fn describe(rights: &Value) -> String {
    let named = rights["dataSources"].as_object().into_iter().flatten().map(|(name, right)| (&**name, right));
    let given = [("*", &rights["all"])].into_iter().chain(named).filter(|(_, right)| !right.is_null());
    let given: Vec<_> = given.map(|(name, right)| format!("{} {name}", text(right))).collect();
    if given.is_empty() { "none".into() } else { given.join(", ") }
}

fn list(server: &Server) -> Result<()> {
    let (mut users, mut tokens) = (Vec::new(), Vec::new());
    for user in items(&all(server)?) {
        let name = &user["name"];
        let password = if user["hasPassword"] == true { "yes" } else { "no" };
        users.push(json!({"user": name, "password": password, "rights": describe(&user["rights"])}));
        tokens.extend(items(&user["tokens"]).map(|token| {
            let expires = token["expires"].as_str().unwrap_or("never");
            json!({"token": token["id"], "user": name, "label": token["label"], "expires": expires})
        }));
    }
    match (&users[..], &tokens[..]) {
        ([], _) => print("There are no users, so anyone who can connect may do anything.\n"),
        (_, []) => print(table::of_objects(&users)),
        _ => print(format!("{}\n{}", table::of_objects(&users), table::of_objects(&tokens))),
    }
}
