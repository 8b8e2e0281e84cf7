//! The rules on who may import whom in the runtime.

use super::names::{Modules, Path, module_of};
use crate::{RUNTIME, Sources};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// The folders, from the ground up. Those in one row may import each other, but not in a circle.
const LAYERS: [&[&str]; 10] =
    [&["sys"], &["task"], &["policy"], &["stack"], &["sched"], &["wait"], &["routing"], &["debug"], &["api"], &["sim"]];
/// The only files outside the folders. They stand above every layer.
const TOP_FILES: [&str; 2] = ["lib.rs", "internal.rs"];

fn layer_of(module: &Path) -> usize {
    let holds_it = |layer: &&[&str]| module.first().is_some_and(|folder| layer.contains(&&**folder));
    LAYERS.iter().position(holds_it).unwrap_or(LAYERS.len())
}

pub fn outside_the_layers(sources: &Sources) -> Vec<String> {
    let fault = |file: &String| {
        let name = file.strip_prefix(RUNTIME)?;
        match name.split_once('/') {
            None if TOP_FILES.contains(&name) => None,
            None => Some(format!("{file} lies loose at the top: move it into a layer's folder")),
            Some((folder, _)) if folder == "models" || LAYERS.concat().contains(&folder) => None,
            Some((folder, _)) => Some(format!("{file} is in {folder}/, which is not one of {:?}", LAYERS.concat())),
        }
    };
    sources.keys().filter_map(fault).collect()
}

pub fn upward(sources: &Sources) -> Vec<String> {
    let (modules, mut faults) = (Modules::scan(sources), BTreeSet::new());
    for (here, module) in &modules.all {
        // Any other path starts at a name that one of these imported.
        for (path, _) in module.mentions.iter().filter(|(path, _)| ["crate", "super", "self"].contains(&&*path[0])) {
            for route in modules.resolve(here, path) {
                // Every `crate::` path goes through `lib.rs`, which counts only if it defines the item.
                let through = route.through.iter().filter(|passed| !modules.all[*passed].file.ends_with("/lib.rs"));
                if let Some(above) = through.chain(&route.end).find(|other| layer_of(other) > layer_of(here)) {
                    let (from, path, to) = (&module.file, path.join("::"), &modules.all[above].file);
                    faults.insert(format!("{from} uses {path}, which points up the layers to {to}"));
                }
            }
        }
    }
    faults.into_iter().collect()
}

/// The imports in one folder. A node is a file or a subfolder, and each edge has an example in words.
type Graph = BTreeMap<String, BTreeMap<String, String>>;

/// One shortest circle through each node that is not on a circle already reported.
pub fn circles(sources: &Sources) -> Vec<String> {
    let mut faults = Vec::new();
    for (folder, graph) in graphs(&Modules::scan(sources)) {
        let mut reported = BTreeSet::new();
        for node in graph.keys() {
            if !reported.contains(node)
                && let Some(circle) = shortest_circle(&graph, node)
            {
                let steps: String =
                    circle.windows(2).map(|pair| format!("\n    {}", graph[pair[0]][pair[1]])).collect();
                faults
                    .push(format!("the files of {RUNTIME}{} import each other in a circle:{steps}", folder.join("/")));
                reported.extend(circle);
            }
        }
    }
    faults
}

fn graphs(modules: &Modules) -> BTreeMap<Path, Graph> {
    let mut graphs = BTreeMap::<Path, Graph>::new();
    for (here, module) in &modules.all {
        let Some(from) = module_of(&module.file) else { continue };
        for (path, is_re_export) in &module.mentions {
            for end in modules.resolve(here, path).into_iter().filter_map(|route| route.end) {
                let file = &modules.all[&end].file;
                let Some(to) = module_of(file) else { continue };
                // Whoever uses such a re-export gets the edge, and `upward` reports what points up.
                let is_seen_through = *is_re_export && module.is_index() && to.starts_with(&from);
                if from == to || is_seen_through || layer_of(&to) > layer_of(&from) {
                    continue;
                }
                let depth = from.iter().zip(&to).take_while(|(ours, theirs)| ours == theirs).count();
                let [source, target] = [&from, &to].map(|path| path.get(depth).map_or("mod", |name| name).to_owned());
                let edges = graphs.entry(from[..depth].to_vec()).or_default().entry(source).or_default();
                edges.entry(target).or_insert_with(|| format!("{} uses {} from {file}", module.file, path.join("::")));
            }
        }
    }
    graphs
}

/// The nodes from `start` round to `start` again, by a breadth-first search.
fn shortest_circle<'a>(graph: &'a Graph, start: &'a String) -> Option<Vec<&'a String>> {
    let (mut walks, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(walk) = walks.pop_front() {
        for next in graph.get(walk[walk.len() - 1]).into_iter().flat_map(BTreeMap::keys) {
            let longer = [&walk[..], &[next]].concat();
            if next == start {
                return Some(longer);
            } else if seen.insert(next) {
                walks.push_back(longer);
            }
        }
    }
    None
}
