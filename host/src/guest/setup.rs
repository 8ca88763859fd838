//! Gets a language ready, so that loading a script has nothing left to build or compile.

use std::path::PathBuf;
use std::sync::Arc;

use isolatch_core::{Result, err};
use tokio::sync::oneshot;

use crate::host::Host;
use crate::script::{Language, runtime};

impl Host {
    /// Builds a language's runtime, unless it is there, and compiles it. It gives the runtime's path.
    ///
    /// The packages that it fetches are pinned and checked by their hashes. `progress` hears of each
    /// step as it begins. It is safe to drop the future, or to have several processes do this at once.
    ///
    /// ```no_run
    /// # async fn run(host: isolatch::Host) -> isolatch::Result<()> {
    /// host.setup(isolatch::Language::Python, |step| eprintln!("{step}")).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Load`](crate::ErrorKind::Load), naming the step that failed, or each tool that is missing
    /// and how to install it.
    pub async fn setup(
        &self,
        language: Language,
        progress: impl Fn(&str) + Send + Sync + 'static,
    ) -> Result<PathBuf> {
        let failed = |why: String| err!(Load, "cannot set up {language}: {why}");
        let (progress, config) = (Arc::new(progress), self.config().runtimes.clone());
        let ((done, installed), report) = (oneshot::channel(), progress.clone());
        let install = move || {
            let path = runtime::install(language, &config, &*report, &|| !done.is_closed());
            drop(done.send(path));
        };
        let thread = std::thread::Builder::new().name("isolatch-setup".to_owned()).spawn(install);
        thread.map_err(|why| failed(why.to_string()))?;
        let path = installed.await.map_err(|why| why.to_string()).flatten().map_err(failed)?;
        progress("compiling it for this machine");
        self.interpreter(language).await.map(|_| path)
    }
}
