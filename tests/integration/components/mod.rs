//! Other people's components: commands, imports, resources, typed bindings and HTTP.

mod bindings;
mod commands;
mod crashes;
mod http;
mod import_runs;
mod imports;
mod inspect;
mod resources;
mod run;
mod serve;
