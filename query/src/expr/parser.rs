//! Turns tokens into a tree, by precedence climbing.

use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Invalid, invalid};

use super::functions::{self, Body, Function, Type};
use super::lexer::{Token, tokenize};
use super::tree::{self, HEIGHT_MAX, Node, Op};
use super::{Compiler, Value};

/// The binary operators, from the loosest to the tightest. As in Druid, `&&` is no tighter than `||`.
const LEVELS: [&[&str]; 5] =
    [&["&&", "||"], &["<", "<=", ">", ">=", "==", "!="], &["+", "-"], &["*", "/", "%"], &["^"]];

/// The most parameters of one lambda.
const PARAMETERS_MAX: usize = 16;

pub fn parse(source: &str, compiler: &Compiler) -> Result<Node, Invalid> {
    let mut tokens = tokenize(source)?;
    tokens.reverse();
    let mut parser = Parser { tokens, compiler, locals: Vec::new(), depth: 0 };
    let root = parser.expression(0)?;
    if parser.tokens.is_empty() { Ok(root) } else { Err(parser.expected("an operator")) }
}

struct Parser<'s> {
    /// Those that are left, with the next one last.
    tokens: Vec<(Token<'s>, &'s str)>,
    compiler: &'s Compiler,
    /// The parameters of the lambdas that are open, outermost first.
    locals: Vec<String>,
    depth: usize,
}

impl<'s> Parser<'s> {
    /// Reads operands that are joined by operators of at least the level `loosest`. Every recursion
    /// passes through here.
    fn expression(&mut self, loosest: usize) -> Result<Node, Invalid> {
        if self.depth == HEIGHT_MAX {
            return Err(tree::too_deep());
        }
        self.depth += 1;
        let mut left = self.operand()?;
        while let Some(&Token::Symbol(symbol)) = self.peek()
            && let Some(level) = (loosest..LEVELS.len()).find(|&level| LEVELS[level].contains(&symbol))
        {
            self.tokens.pop();
            // Only `^` groups from the right.
            let right = self.expression(level + usize::from(symbol != "^"))?;
            left = Node::call(functions::find(symbol)?, vec![left, right], self.compiler)?;
        }
        self.depth -= 1;
        Ok(left)
    }

    fn operand(&mut self) -> Result<Node, Invalid> {
        if let Some(value) = self.literal()? {
            return Ok(Node::constant(value));
        }
        if let Some(value) = self.array()? {
            return Ok(Node::constant(value));
        }
        if self.eat("(") {
            let inner = self.expression(0)?;
            return self.expect(")").map(|()| inner);
        }
        if let Some(sign) = ["-", "!"].into_iter().find(|sign| self.eat(sign)) {
            let operand = self.expression(LEVELS.len())?;
            return Node::call(functions::find(sign)?, vec![operand], self.compiler);
        }
        let name = self.name("a value")?;
        if self.eat("(") {
            return self.call(functions::find(&name)?);
        }
        let local = self.locals.iter().rposition(|local| *local == name);
        Ok(Node::leaf(local.map_or_else(|| Op::Column(self.compiler.slot(&name)), Op::Local)))
    }

    /// Reads what follows the opening parenthesis.
    fn call(&mut self, function: &'static Function) -> Result<Node, Invalid> {
        let Body::Apply(_) = function.body else {
            let arguments = self.list(")", |parser| parser.expression(0))?;
            return Node::call(function, arguments, self.compiler);
        };
        const LAMBDA: &str = "a lambda such as (x) -> x + 1";
        let parameters = match self.eat("(") {
            true => self.list(")", |parser| parser.name(LAMBDA))?,
            false => vec![self.name(LAMBDA)?],
        };
        if !self.eat("->") {
            return Err(self.expected("the -> of a lambda"));
        }
        let (count, outer) = (parameters.len(), self.locals.len());
        if count > PARAMETERS_MAX {
            return Err(invalid!("a lambda may have {PARAMETERS_MAX} parameters at most"));
        }
        self.locals.extend(parameters);
        let mut arguments = vec![self.expression(0)?];
        self.locals.truncate(outer);
        self.expect(",")?;
        arguments.extend(self.list(")", |parser| parser.expression(0))?);
        if arguments.len() - 1 != count {
            return Err(invalid!(
                "the lambda of {} needs a parameter for each argument after it",
                function.name
            ));
        }
        Node::call(function, arguments, self.compiler)
    }

    /// Reads a number, a string or `null` if one is next.
    fn literal(&mut self) -> Result<Option<Value<'static>>, Invalid> {
        let (sign, token) = match &self.tokens[..] {
            [.., (token, _), (Token::Symbol("-"), _)] => ("-", token),
            [.., (token, _)] => ("", token),
            [] => return Ok(None),
        };
        let signed = |double: f64| Value::Double(if sign.is_empty() { double } else { -double });
        let value = match (token, sign) {
            (Token::Integer(digits), _) => Value::Long(format!("{sign}{digits}").parse().map_err(|_| {
                invalid!("{} is too large for a long; a number with a point is a double", quote(digits))
            })?),
            (Token::Double(double), _) => signed(*double),
            (Token::Word("NaN"), _) => Value::Double(f64::NAN),
            (Token::Word("Infinity"), _) => signed(f64::INFINITY),
            (Token::Word("null"), "") => Value::Null,
            (Token::Text(text), "") => text.clone().into(),
            _ => return Ok(None),
        };
        self.tokens.truncate(self.tokens.len() - 1 - sign.len());
        Ok(Some(value))
    }

    /// Reads `[…]`, `<TYPE>[…]` or `ARRAY<TYPE>[…]` if one is next.
    fn array(&mut self) -> Result<Option<Value<'static>>, Invalid> {
        let start = self.tokens.len() - usize::from(self.peek() == Some(&Token::Word("ARRAY")));
        let kind: Option<ColumnType> = match self.tokens[..start] {
            [
                ..,
                (Token::Symbol("["), _),
                (Token::Symbol(">"), _),
                (Token::Word(name), _),
                (Token::Symbol("<"), _),
            ] => {
                self.tokens.truncate(start - 3);
                Some(Type::named(name)?.kind)
            }
            _ => None,
        };
        if !self.eat("[") {
            return Ok(None);
        }
        let items = self.list("]", |parser| match parser.literal()? {
            Some(item) => Ok(item.cast(kind)),
            None => Err(parser.expected("a number, a string or null, as array(…) takes other values")),
        })?;
        Ok(Some(Value::array(items)))
    }

    fn list<T>(
        &mut self,
        end: &'static str,
        item: impl Fn(&mut Self) -> Result<T, Invalid>,
    ) -> Result<Vec<T>, Invalid> {
        let mut items = Vec::new();
        while !self.eat(end) {
            if !items.is_empty() && !self.eat(",") {
                return Err(self.expected(&format!("a comma or {end}")));
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn name(&mut self, what: &str) -> Result<String, Invalid> {
        let name = match self.peek() {
            Some(Token::Word(word)) => String::from(*word),
            Some(Token::Quoted(name)) => name.clone(),
            _ => return Err(self.expected(what)),
        };
        self.tokens.pop();
        Ok(name)
    }

    fn peek(&self) -> Option<&Token<'s>> {
        self.tokens.last().map(|(token, _)| token)
    }

    fn eat(&mut self, symbol: &'static str) -> bool {
        self.tokens.pop_if(|(token, _)| *token == Token::Symbol(symbol)).is_some()
    }

    fn expect(&mut self, symbol: &'static str) -> Result<(), Invalid> {
        if self.eat(symbol) { Ok(()) } else { Err(self.expected(&quote(symbol))) }
    }

    fn expected(&self, what: &str) -> Invalid {
        match self.tokens.last() {
            Some((_, rest)) => invalid!("expected {what}, at {}", quote(rest)),
            None => invalid!("expected {what}, at the end"),
        }
    }
}
