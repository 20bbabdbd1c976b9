//! Turns tokens into a tree, by precedence climbing. What does not recur is never inlined into what
//! does, so that each level takes little of the stack.

use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Invalid, invalid};

use super::functions::{self, Body, Function};
use super::lexer::{Token, tokenize};
use super::tree::{self, HEIGHT_MAX, Node, Op};
use super::{Scope, Type, Value};

/// The binary operators, from the loosest to the tightest. As in Druid, `&&` is no tighter than `||`.
const LEVELS: [&[&str]; 5] =
    [&["&&", "||"], &["<", "<=", ">", ">=", "==", "!="], &["+", "-"], &["*", "/", "%"], &["^"]];

/// The most parameters of one lambda.
const PARAMETERS_MAX: usize = 16;

pub fn parse(source: &str, scope: &Scope<'_>) -> Result<Node, Invalid> {
    let mut tokens = tokenize(source)?;
    tokens.reverse();
    let mut parser = Parser { tokens, scope, locals: Vec::new(), depth: 0 };
    let root = parser.expression(0)?;
    if parser.tokens.is_empty() { Ok(root) } else { Err(parser.expected("an operator")) }
}

struct Parser<'s> {
    /// Those that are left, with the next one last.
    tokens: Vec<(Token<'s>, &'s str)>,
    scope: &'s Scope<'s>,
    /// The parameters of the lambdas that are open, outermost first.
    locals: Vec<String>,
    depth: usize,
}

/// How an operand starts.
enum Opening {
    /// It holds no other expression, or cannot be read.
    Whole(Result<Node, Invalid>),
    Parenthesis,
    Sign(&'static str),
    Call(&'static Function),
}

impl<'s> Parser<'s> {
    /// Reads operands that are joined by operators of at least the level `loosest`. Every recursion
    /// passes through here.
    fn expression(&mut self, loosest: usize) -> Result<Node, Invalid> {
        if self.depth == HEIGHT_MAX {
            return Err(tree::too_deep());
        }
        self.depth += 1;
        let mut tree = self.operand();
        while let Some((symbol, level)) = self.operator(loosest).filter(|_| tree.is_ok()) {
            // Only `^` groups from the right.
            let right = self.expression(level + usize::from(symbol != "^"));
            tree = self.operation(symbol, [tree, right]);
        }
        self.depth -= 1;
        tree
    }

    /// Takes the next token if it is a binary operator of at least the level `loosest`.
    #[inline(never)]
    fn operator(&mut self, loosest: usize) -> Option<(&'static str, usize)> {
        let &Token::Symbol(symbol) = self.peek()? else { return None };
        let level = (loosest..LEVELS.len()).find(|&level| LEVELS[level].contains(&symbol))?;
        self.tokens.pop().map(|_| (symbol, level))
    }

    #[inline(never)]
    fn operation<const N: usize>(
        &self,
        symbol: &str,
        operands: [Result<Node, Invalid>; N],
    ) -> Result<Node, Invalid> {
        Node::call(functions::find(symbol)?, operands.into_iter().collect::<Result<_, _>>()?, self.scope)
    }

    fn operand(&mut self) -> Result<Node, Invalid> {
        match self.opening() {
            Opening::Whole(leaf) => leaf,
            Opening::Parenthesis => self.expression(0).and_then(|inner| self.expect(")").map(|()| inner)),
            Opening::Sign(sign) => {
                let operand = self.expression(LEVELS.len());
                self.operation(sign, [operand])
            }
            Opening::Call(function) if matches!(function.body, Body::Apply(_)) => self.applied(function),
            Opening::Call(function) => {
                let arguments = self.list(")", |parser| parser.expression(0));
                arguments.and_then(|arguments| Node::call(function, arguments, self.scope))
            }
        }
    }

    /// Reads an operand up to the first expression within it.
    #[inline(never)]
    fn opening(&mut self) -> Opening {
        let mut read = || {
            if let Some(value) = self.literal()? {
                return Ok(Opening::Whole(Ok(Node::constant(value))));
            }
            if let Some(value) = self.array()? {
                return Ok(Opening::Whole(Ok(Node::constant(value))));
            }
            if self.eat("(") {
                return Ok(Opening::Parenthesis);
            }
            if let Some(sign) = ["-", "!"].into_iter().find(|sign| self.eat(sign)) {
                return Ok(Opening::Sign(sign));
            }
            let name = self.name("a value")?;
            if self.eat("(") {
                return functions::find(&name).map(Opening::Call);
            }
            let local = self.locals.iter().rposition(|local| *local == name);
            let leaf = Node::leaf(local.map_or_else(|| Op::Column(self.scope.slots.of(&name)), Op::Local));
            Ok(Opening::Whole(Ok(leaf)))
        };
        read().unwrap_or_else(|cause| Opening::Whole(Err(cause)))
    }

    /// Reads the arguments of a function that takes a lambda.
    #[inline(never)]
    fn applied(&mut self, function: &'static Function) -> Result<Node, Invalid> {
        let outer = self.locals.len();
        let count = self.parameters()?;
        let body = self.expression(0)?;
        self.locals.truncate(outer);
        self.expect(",")?;
        let mut arguments = self.list(")", |parser| parser.expression(0))?;
        if arguments.len() != count {
            return Err(invalid!(
                "the lambda of {} needs a parameter for each argument after it",
                function.name
            ));
        }
        arguments.insert(0, body);
        Node::call(function, arguments, self.scope)
    }

    /// Opens a lambda, and counts its parameters.
    #[inline(never)]
    fn parameters(&mut self) -> Result<usize, Invalid> {
        const LAMBDA: &str = "a lambda such as (x) -> x + 1";
        let parameters = match self.eat("(") {
            true => self.list(")", |parser| parser.name(LAMBDA))?,
            false => vec![self.name(LAMBDA)?],
        };
        if !self.eat("->") {
            return Err(self.expected("the -> of a lambda"));
        }
        let count = parameters.len();
        if count > PARAMETERS_MAX {
            return Err(invalid!("a lambda may have {PARAMETERS_MAX} parameters at most"));
        }
        self.locals.extend(parameters);
        Ok(count)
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
                Type::named(name)?.kind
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
