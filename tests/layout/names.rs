//! What each module of the runtime defines, imports and mentions, and where a path leads.
//!
//! The scan goes token by token, so it also reads what stands inside `cfg_if!` and other macros. It takes every branch
//! of a `cfg` at once. It leaves out `#[cfg(test)]` modules and folders named `models`.
//!
//! Rejected: visiting syn's syntax tree, in which a macro's body is only a string of tokens.

use crate::{RUNTIME, Sources, tokens_of};
use proc_macro2::{Delimiter, Ident, TokenTree};
use std::collections::{BTreeMap, BTreeSet};
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::{Attribute, ItemUse, Meta, Token, UseTree, Visibility, punctuated::Punctuated, token};

/// The segments of a path. A module's path starts at the crate's root, which is the empty path.
pub type Path = Vec<String>;

const DEFINING_KEYWORDS: [&str; 8] = ["const", "enum", "fn", "static", "struct", "trait", "type", "union"];

#[derive(Default)]
pub struct Module {
    pub file: String,
    /// Each path in the module, and whether it stands in a `pub use`.
    pub mentions: BTreeSet<(Path, bool)>,
    defined: BTreeSet<String>,
    /// Each name that a `use` brings in, and its path. The name of a glob is `*`.
    imported: Vec<(String, Path)>,
}

impl Module {
    /// Whether the file gathers the names of other files, so that its re-exports are seen through.
    pub fn is_index(&self) -> bool {
        ["/mod.rs", "/lib.rs", "/internal.rs"].iter().any(|name| self.file.ends_with(name))
    }
}

/// One way in which a path resolves. A name that several branches of a `cfg` define has several.
#[derive(Default)]
pub struct Route {
    /// The modules that the path and its re-exports name on the way.
    pub through: Vec<Path>,
    /// The module that defines the item, if one of the runtime's does.
    pub end: Option<Path>,
}

#[derive(Default)]
pub struct Modules {
    pub all: BTreeMap<Path, Module>,
    /// The modules declared under `#[cfg(test)]`.
    tests: Vec<Path>,
}

/// The module that a file of the runtime holds.
pub fn module_of(file: &str) -> Option<Path> {
    let stem = file.strip_prefix(RUNTIME)?.strip_suffix(".rs")?;
    Some(stem.split('/').filter(|part| !["mod", "lib"].contains(part)).map(String::from).collect())
}

fn joined(first: &[String], second: &[String]) -> Path {
    [first, second].concat()
}

impl Modules {
    pub fn scan(sources: &Sources) -> Self {
        let mut modules = Self::default();
        for (file, text) in sources.iter().filter(|(file, _)| !file.contains("/models/")) {
            let Some(path) = module_of(file) else { continue };
            let scan = |input: ParseStream| modules.scan_tokens(input, file, &path, true);
            scan.parse2(tokens_of(file, text)).unwrap_or_else(|error| panic!("{file}: {error}"));
        }
        modules.all.retain(|path, _| !modules.tests.iter().any(|test| path.starts_with(test)));
        modules
    }

    fn module(&mut self, path: &Path) -> &mut Module {
        self.all.entry(path.clone()).or_default()
    }

    /// `top_level` is false inside the body of an item, where a definition adds no name to the module.
    fn scan_tokens(&mut self, input: ParseStream, file: &str, here: &Path, top_level: bool) -> syn::Result<()> {
        self.module(here).file = file.into();
        let (mut in_item, mut previous) = (false, String::new());
        while !input.is_empty() {
            let has_attributes = input.peek(Token![#]) && input.peek2(token::Bracket);
            let attributes = if has_attributes { parse_if_valid(input, Attribute::parse_outer) } else { None };
            let attributes = attributes.unwrap_or_default();
            if let Some(item) = parse_if_valid(input, |input| input.parse::<ItemUse>()) {
                self.note_use(here, &item);
                continue;
            }
            // This skips the path in `pub(in crate::sched)`, which imports nothing.
            input.parse::<Visibility>()?;
            if input.peek(Token![mod]) && input.peek2(Ident::peek_any) {
                input.parse::<Token![mod]>()?;
                let inner = joined(here, &[input.call(Ident::parse_any)?.to_string()]);
                if attributes.iter().any(is_for_tests) {
                    self.tests.push(inner.clone());
                }
                if let TokenTree::Group(body) = input.parse()? {
                    (|input: ParseStream| self.scan_tokens(input, file, &inner, true)).parse2(body.stream())?;
                }
            } else if input.peek(Ident::peek_any) {
                let path = parse_path(input)?;
                let name = &path[0];
                if name == "macro_rules" && input.peek(Token![!]) && input.peek2(Ident::peek_any) {
                    input.parse::<Token![!]>()?;
                    let exported = attributes.iter().any(|attribute| attribute.path().is_ident("macro_export"));
                    self.note_macro(here, input.call(Ident::parse_any)?.to_string(), exported);
                    in_item = true;
                } else if name == "impl" || DEFINING_KEYWORDS.contains(&&**name) {
                    in_item = true;
                } else if DEFINING_KEYWORDS.contains(&&*previous) && path.len() == 1 {
                    if top_level {
                        self.module(here).defined.insert(name.clone());
                    }
                } else if previous != "." && names_an_item(&path, input) {
                    self.module(here).mentions.insert((path.clone(), false));
                }
                previous.clone_from(name);
            } else if input.peek(Token![..]) {
                // What follows a range's dots is no field or method.
                input.parse::<Token![..]>()?;
                previous.clear();
            } else if let Ok(token) = input.parse::<TokenTree>() {
                previous.clear();
                if let TokenTree::Group(group) = token {
                    let scan = |input: ParseStream| self.scan_tokens(input, file, here, top_level && !in_item);
                    scan.parse2(group.stream())?;
                    in_item &= group.delimiter() != Delimiter::Brace;
                } else if let TokenTree::Punct(punct) = token {
                    in_item &= punct.as_char() != ';';
                    previous.push(punct.as_char());
                }
            }
        }
        Ok(())
    }

    fn note_use(&mut self, here: &Path, item: &ItemUse) {
        let module = self.module(here);
        for (name, path) in flatten(&item.tree, &[]) {
            module.mentions.insert((path.clone(), !matches!(item.vis, Visibility::Inherited)));
            module.imported.push((name, path));
        }
    }

    fn note_macro(&mut self, here: &Path, name: String, exported: bool) {
        if exported {
            self.module(&Path::new()).imported.push((name.clone(), joined(here, std::slice::from_ref(&name))));
        }
        self.module(here).defined.insert(name);
    }

    /// Where `path` leads when it is written in the module `here`. A path into another crate leads nowhere.
    pub fn resolve(&self, here: &Path, path: &[String]) -> Vec<Route> {
        self.look_up(here, path, &mut Vec::new())
    }

    /// `open` holds the names that are being looked up, so that globs which import each other come to an end.
    fn look_up(&self, here: &Path, path: &[String], open: &mut Vec<(Path, String)>) -> Vec<Route> {
        let Some(module) = self.all.get(here) else { return Vec::new() };
        let ends_here = || vec![Route { through: Vec::new(), end: Some(here.clone()) }];
        let Some((name, rest)) = path.split_first() else {
            // To name a folder is not yet to use anything in its `mod.rs`.
            return if module.is_index() { vec![Route::default()] } else { ends_here() };
        };
        let next = match &**name {
            "crate" => Path::new(),
            "self" => here.clone(),
            "super" => here[..here.len().saturating_sub(1)].to_vec(),
            _ => joined(here, &path[..1]),
        };
        let mut routes = Vec::new();
        if let Some(entered) = self.all.get(&next) {
            let is_file_to_stop_at = !entered.is_index()
                && entered.file != module.file
                && !rest.first().is_some_and(|name| self.all.contains_key(&joined(&next, std::slice::from_ref(name))))
                && rest.first().is_none_or(|name| name != "super");
            routes = self.look_up(&next, if is_file_to_stop_at { &[] } else { rest }, open);
            if routes.is_empty() {
                routes.push(Route::default());
            }
            routes.iter_mut().for_each(|route| route.through.push(next.clone()));
            // A last segment may name a function as well as the module.
            if !rest.is_empty() {
                return routes;
            }
        }
        if module.defined.contains(name) {
            routes.extend(ends_here());
        } else if !open.contains(&(here.clone(), name.clone())) {
            open.push((here.clone(), name.clone()));
            for (_, target) in module.imported.iter().filter(|(imported, _)| imported == name) {
                routes.extend(self.look_up(here, &joined(target, rest), open));
            }
            if routes.is_empty() && !module.imported.iter().any(|(imported, _)| imported == name) {
                routes = self.look_up_in_globs(here, path, open);
            }
            open.pop();
        }
        routes
    }

    fn look_up_in_globs(&self, here: &Path, path: &[String], open: &mut Vec<(Path, String)>) -> Vec<Route> {
        let mut routes = Vec::new();
        for (_, target) in self.all[here].imported.iter().filter(|(name, _)| name == "*") {
            for glob in self.look_up(here, target, open) {
                // The module that a route reaches last is the first that it records.
                let Some(source) = glob.through.first() else { continue };
                routes.extend(self.look_up(source, path, open).into_iter().filter(|route| route.end.is_some()));
            }
        }
        routes
    }
}

/// Consumes what `parse` accepts, or else nothing.
fn parse_if_valid<T>(input: ParseStream, parse: fn(ParseStream) -> syn::Result<T>) -> Option<T> {
    parse(&input.fork()).ok().and_then(|_| parse(input).ok())
}

/// Consumes `a::b::c`, and stops before any generic arguments.
fn parse_path(input: ParseStream) -> syn::Result<Path> {
    let mut path = vec![input.call(Ident::parse_any)?.to_string()];
    while input.peek(Token![::]) && input.peek3(Ident::peek_any) {
        input.parse::<Token![::]>()?;
        path.push(input.call(Ident::parse_any)?.to_string());
    }
    Ok(path)
}

/// A lone word in lower case is taken for a variable, unless it is called.
fn names_an_item(path: &Path, after: ParseStream) -> bool {
    let is_called = after.peek(token::Paren) || after.peek(Token![!]) && !after.peek(Token![!=]);
    path.len() > 1 || path[0].starts_with(char::is_uppercase) || is_called
}

/// Each name that a `use` tree brings in, and its path.
pub fn flatten(tree: &UseTree, prefix: &[String]) -> Vec<(String, Path)> {
    let path_to = |name: &Ident| if name == "self" { prefix.to_vec() } else { joined(prefix, &[name.to_string()]) };
    match tree {
        UseTree::Path(path) => flatten(&path.tree, &joined(prefix, &[path.ident.to_string()])),
        UseTree::Name(name) => Vec::from_iter(path_to(&name.ident).pop().map(|last| (last, path_to(&name.ident)))),
        UseTree::Rename(rename) => vec![(rename.rename.to_string(), path_to(&rename.ident))],
        UseTree::Glob(_) => vec![("*".into(), prefix.to_vec())],
        UseTree::Group(group) => group.items.iter().flat_map(|tree| flatten(tree, prefix)).collect(),
    }
}

/// Whether this is `#[cfg(test)]` or `#[cfg(all(test, ..))]`.
fn is_for_tests(attribute: &Attribute) -> bool {
    fn needs_test(condition: &Meta) -> bool {
        let Meta::List(list) = condition else { return condition.path().is_ident("test") };
        let parts = list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated);
        list.path.is_ident("all") && parts.is_ok_and(|parts| parts.iter().any(needs_test))
    }
    attribute.path().is_ident("cfg") && attribute.parse_args().is_ok_and(|condition| needs_test(&condition))
}
