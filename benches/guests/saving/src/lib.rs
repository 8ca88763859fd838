//! A durable worker whose state is a note.

use std::cell::RefCell;

use isolatch_guest::{Result, export, interface};
use serde::{Deserialize, Serialize};

#[interface]
trait Note {
    async fn length(&self) -> Result<usize>;
    async fn write(&self, text: String) -> Result<()>;
}

#[derive(Default, Serialize, Deserialize)]
struct Text(RefCell<String>);

impl Note for Text {
    async fn length(&self) -> Result<usize> {
        Ok(self.0.borrow().len())
    }

    async fn write(&self, text: String) -> Result<()> {
        self.0.replace(text);
        Ok(())
    }
}

export!(durable = [Text as dyn Note]);
