//! The database's tables and settings.

use std::error::Error;
use std::path::Path;

use rusqlite::{Connection, OpenFlags};

/// `ISLD`, in the file's header.
const APPLICATION: i32 = 0x4953_4c44;
const VERSION: i32 = 1;

/// A key is bytes, since SQLite's text cannot be trusted with a zero.
const TABLES: &str = "
    CREATE TABLE workers (
        guest TEXT NOT NULL, class TEXT NOT NULL, key BLOB NOT NULL, alarm INTEGER, record BLOB NOT NULL,
        PRIMARY KEY (guest, class, key)
    );
    CREATE INDEX alarms ON workers (guest, alarm) WHERE alarm IS NOT NULL;
    CREATE TABLE usage (
        guest TEXT PRIMARY KEY, keys INTEGER NOT NULL, bytes INTEGER NOT NULL, alarms INTEGER NOT NULL
    );
    CREATE TABLE secret (bytes BLOB NOT NULL);
";

/// With this VFS, the connections of one process share the file without a system call for each read.
pub fn connect(file: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags_and_vfs(file, flags, "unix-excl")?;
    connection.execute_batch(
        "PRAGMA synchronous = FULL; PRAGMA cache_size = -4096; PRAGMA trusted_schema = OFF",
    )?;
    Ok(connection)
}

/// Checks the format, or makes the tables of a new database. Gives its secret.
pub fn prepare(connection: &mut Connection) -> Result<[u8; 32], Box<dyn Error>> {
    let number = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
    let is_new = match (number("application_id")?, number("user_version")?) {
        (0, 0) if number("schema_version")? == 0 => true,
        (APPLICATION, VERSION) => false,
        (APPLICATION, found) => {
            Err(format!("it is of format {found}, and this release reads format {VERSION}"))?
        }
        _ => Err("its database is another program's")?,
    };
    // A commit is then one sync, and what there is to recover after a crash is the log alone.
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 16777216")?;
    if is_new {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(|why| why.to_string())?;
        let transaction = connection.transaction()?;
        transaction.execute_batch(TABLES)?;
        transaction.execute("INSERT INTO secret VALUES (?)", [secret])?;
        transaction.pragma_update(None, "application_id", APPLICATION)?;
        transaction.pragma_update(None, "user_version", VERSION)?;
        transaction.commit()?;
    }
    Ok(connection.query_row("SELECT bytes FROM secret", [], |row| row.get(0))?)
}
