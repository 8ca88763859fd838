//! Logging in to the broker. A file of credentials is read again for each connection.

use std::path::{Path, PathBuf};

use async_nats::{Auth, ServerAddr};
use isolatch::Result;
use isolatch::unstable::err;
use nkeys::KeyPair;
use percent_encoding::percent_decode_str;
use tokio::fs::File;
use tokio::io::AsyncReadExt;

/// More than a JWT with thousands of permissions takes, or a first certificate.
const LARGEST_FILE: u64 = 1 << 20;

#[derive(Clone)]
pub struct Login {
    /// What the URLs hold.
    fixed: Auth,
    file: Option<PathBuf>,
}

impl Login {
    pub fn new(servers: &[ServerAddr], file: Option<PathBuf>) -> Self {
        let decode = |text| Some(percent_decode_str(text).decode_utf8_lossy().into_owned());
        let mut fixed = Auth::new();
        match servers.iter().find_map(|server| Some((server.username()?, server.password()))) {
            Some((user, Some(password))) => {
                (fixed.username, fixed.password) = (decode(user), decode(password));
            }
            Some((token, None)) => fixed.token = decode(token),
            None => {}
        }
        Self { fixed, file }
    }

    /// What to show a server that has sent this nonce.
    pub async fn answer(self, nonce: Vec<u8>) -> Result<Auth> {
        let Self { fixed: mut auth, file: Some(file) } = self else { return Ok(self.fixed) };
        let unusable = |why: &str| err!(Config, "cannot use {}: {why}", file.display());
        let text = read_text(&file).await.map_err(|why| unusable(&why.to_string()))?;
        // A `.creds` file has a JWT and a seed, each on a line between lines of prose.
        let lines = || text.trim_start_matches('\u{feff}').lines().map(str::trim);
        let mut seeds = lines().filter(|line| line.starts_with("SU"));
        let key = seeds.find_map(|seed| KeyPair::from_seed(seed).ok());
        let key = key.ok_or_else(|| unusable("it holds no user's nkey seed"))?;
        auth.signature = Some(key.sign(&nonce).map_err(|why| unusable(&why.to_string()))?);
        auth.jwt = lines().find(|line| line.starts_with("eyJ")).map(str::to_owned);
        auth.nkey = auth.jwt.is_none().then(|| key.public_key());
        Ok(auth)
    }
}

pub async fn read_text(file: &Path) -> std::io::Result<String> {
    let mut bytes = Vec::new();
    File::open(file).await?.take(LARGEST_FILE).read_to_end(&mut bytes).await?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
