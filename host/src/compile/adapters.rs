//! Estimates the effort for the code that carries values from one component to another.
//!
//! That grows with a function's type as it would be written out in full, which can be a million times
//! the bytes that name it.

use std::collections::HashMap;

use wasmparser::component_types::{ComponentDefinedType, ComponentDefinedTypeId, ComponentValType};
use wasmparser::types::TypesRef;
use wasmparser::{CanonicalFunction, ComponentCanonicalSectionReader};

use super::effort::{Effort, effort};

const PART: Effort = effort(1_000, 20);

#[derive(Default)]
pub struct Adapters {
    /// The parts of each type that has been met.
    parts: HashMap<ComponentDefinedTypeId, u64>,
}

impl Adapters {
    /// For the functions that a valid section lowers, in a component with these `types`.
    pub fn effort(
        &mut self,
        section: ComponentCanonicalSectionReader<'_>,
        types: TypesRef<'_>,
    ) -> Effort {
        let mut effort = Effort::default();
        for function in section.into_iter().flatten() {
            if let CanonicalFunction::Lower { func_index, .. } = function {
                let ty = &types[types.component_function_at(func_index)];
                let values = ty.params.iter().map(|(_, ty)| ty).chain(&ty.result);
                effort += PART * self.parts_of(values, types);
            }
        }
        effort
    }

    /// Validation has bounded both the depth of a type and its parts.
    fn parts_of<'t>(
        &mut self,
        values: impl IntoIterator<Item = &'t ComponentValType>,
        types: TypesRef<'_>,
    ) -> u64 {
        let each = values.into_iter().map(|value| match *value {
            ComponentValType::Primitive(_) => 1,
            ComponentValType::Type(id) => self.parts_of_defined(id, types),
        });
        each.sum()
    }

    fn parts_of_defined(&mut self, id: ComponentDefinedTypeId, types: TypesRef<'_>) -> u64 {
        use ComponentDefinedType as Type;

        if let Some(&parts) = self.parts.get(&id) {
            return parts;
        }
        let parts = 1 + match &types[id] {
            Type::Record(record) => self.parts_of(record.fields.values(), types),
            Type::Tuple(tuple) => self.parts_of(&tuple.types, types),
            Type::Variant(variant) => {
                let payloads = variant.cases.values().filter_map(|case| case.ty.as_ref());
                variant.cases.len() as u64 + self.parts_of(payloads, types)
            }
            Type::List { element: ty, .. } | Type::Option { ty, .. } => self.parts_of([ty], types),
            Type::Result { ok, err, .. } => self.parts_of(ok.iter().chain(err), types),
            _ => 0,
        };
        self.parts.insert(id, parts);
        parts
    }
}
