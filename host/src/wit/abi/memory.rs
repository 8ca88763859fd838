//! A guest's memory and its tables of resources, while values are lowered into them.

use std::any::Any;
use std::mem::MaybeUninit;

use wasmtime::ValRaw;
use wasmtime::component::__internal::{InterfaceType, LowerContext};
use wasmtime::component::Lower;

use crate::wit::lower::Memory;
use crate::wit::pace::Stop;
use crate::wit::resources::{Given, Handles, Passed, ResourceUse};
use crate::wit::text::StringEncoding;

/// Gives a store's data its type back, which wasmtime's hooks do not know.
pub type Downcast = fn(&mut dyn Any) -> &mut dyn Handles;

pub struct GuestMemory<'a, 'b, T: 'static> {
    pub cx: &'a mut LowerContext<'b, T>,
    pub passed: &'a [Passed],
    pub downcast: Downcast,
}

impl<T> GuestMemory<'_, '_, T> {
    fn handles(&mut self) -> &mut dyn Handles {
        (self.downcast)(self.cx.store.data_mut())
    }
}

impl<T> Memory for GuestMemory<'_, '_, T> {
    const IS_REAL: bool = true;

    fn encoding(&self) -> StringEncoding {
        self.cx.options().string_encoding
    }

    fn allocate(&mut self, size: usize, align: usize) -> Result<usize, Stop> {
        Ok(self.cx.realloc(0, 0, align as u32, size)?)
    }

    fn write(&mut self, address: usize, bytes: &[u8]) {
        // `realloc` checks the bounds, and a memory never shrinks.
        self.cx.as_slice_mut()[address..][..bytes.len()].copy_from_slice(bytes);
    }

    fn resource(&mut self, used: &ResourceUse, attachment: usize) -> Result<u32, Stop> {
        Ok(match (Passed::find(self.passed, attachment, &used.kind)?, used.ty) {
            (Given::Own(object, resource), ty) => {
                let mut index = MaybeUninit::new(ValRaw::u32(0));
                resource.linear_lower_to_flat(self.cx, ty, &mut index)?;
                if used.is_owned() {
                    self.handles().state().remove(object);
                }
                // SAFETY: it was initialised from the start.
                unsafe { index.assume_init() }.get_u32()
            }
            (Given::Imported(handle), InterfaceType::Own(table)) => {
                let key = self.handles().hold(handle)?;
                self.cx.guest_resource_lower_own(table, key)?
            }
            (Given::Imported(handle), InterfaceType::Borrow(table)) => {
                let key = self.handles().hold(handle)?;
                self.handles().state().lent.push(key);
                self.cx.guest_resource_lower_borrow(table, key)?
            }
            _ => unreachable!("a resource is owned or borrowed"),
        })
    }
}
