//! The code that a [shifted](super::shift) program gets: a function in front of each import of WASI's
//! that takes addresses, and an allocator for the adapter.

use wasm_encoder::{BlockType, Function, InstructionSink, MemArg, ValType};

pub const PAGE: i32 = 64 << 10;
/// The first is for the code here, and the others are the adapter's stack and state.
pub const PAGES: i32 = 3;
pub const SHIFT: i32 = PAGES * PAGE;

// Addresses in that first page.
const PAGES_TAKEN: i32 = 8;
const BUFFER: i32 = 16;
const COUNT: i32 = 24;
const SIZE: i32 = 28;

pub struct Shim {
    /// The places of the parameters that are addresses.
    addresses: &'static [u32],
    nested: Nested,
}

/// The addresses that are behind a function's parameters.
enum Nested {
    None,
    /// Parameters 1 and 2 are a list of buffers. The adapter uses only the first that is not empty.
    /// It checks the descriptor only if there is a buffer, so it is given at least this many.
    Buffers(i32),
    /// It fills parameter 0 with the addresses of strings, which the function at this index counts.
    Strings(u32),
}

/// The program asks for strings, and does not import the function that counts them.
pub struct CannotShim;

impl Shim {
    /// Gives `None` for a function that takes no address. `find` gives the index of an import.
    pub fn of(name: &str, find: impl Fn(&str) -> Option<u32>) -> Result<Option<Self>, CannotShim> {
        let strings = |sizes| find(sizes).map(Nested::Strings).ok_or(CannotShim);
        let (addresses, nested): (&[u32], _) = match name {
            "args_get" => (&[0, 1], strings("args_sizes_get")?),
            "environ_get" => (&[0, 1], strings("environ_sizes_get")?),
            // A read into an empty buffer would wait for input.
            "fd_read" => (&[3], Nested::Buffers(0)),
            "sock_recv" => (&[4, 5], Nested::Buffers(0)),
            "fd_write" => (&[3], Nested::Buffers(1)),
            "fd_pread" | "fd_pwrite" | "sock_send" => (&[4], Nested::Buffers(1)),
            name => match addresses_of(name) {
                [] => return Ok(None),
                addresses => (addresses, Nested::None),
            },
        };
        Ok(Some(Self { addresses, nested }))
    }

    /// A function that calls `import`, and has as many parameters as that.
    pub fn code(&self, import: u32, parameters: u32) -> Function {
        let mut function = Function::new([(2, ValType::I32)]);
        let code = &mut function.instructions();
        if let Nested::Buffers(least) = self.nested {
            take_first_buffer(code, least);
        }
        for parameter in 0..parameters {
            code.local_get(parameter);
            if self.addresses.contains(&parameter) {
                code.i32_const(SHIFT).i32_add();
            }
        }
        code.call(import);
        if let Nested::Strings(sizes) = self.nested {
            unshift_strings(code, sizes, parameters);
        }
        code.end();
        function
    }
}

fn addresses_of(name: &str) -> &'static [u32] {
    match name {
        "random_get" => &[0],
        "args_sizes_get" | "environ_sizes_get" => &[0, 1],
        "poll_oneoff" => &[0, 1, 3],
        "path_symlink" => &[0, 3],
        "clock_res_get" | "fd_fdstat_get" | "fd_filestat_get" | "fd_tell" => &[1],
        "fd_prestat_get" | "fd_prestat_dir_name" => &[1],
        "path_create_directory" | "path_remove_directory" | "path_unlink_file" => &[1],
        "path_readlink" => &[1, 3, 5],
        "fd_readdir" | "path_rename" => &[1, 4],
        "clock_time_get" | "path_filestat_set_times" | "sock_accept" => &[2],
        "path_filestat_get" => &[2, 4],
        "path_link" => &[2, 5],
        "path_open" => &[2, 8],
        "fd_seek" => &[3],
        _ => &[],
    }
}

/// The word that is so far past an address.
fn at(offset: i32) -> MemArg {
    MemArg { offset: offset as u64, align: 2, memory_index: 0 }
}

/// Makes the list a copy of its first buffer that is not empty, or else `least` empty ones: 0 or 1.
fn take_first_buffer(code: &mut InstructionSink<'_>, least: i32) {
    let (list, count) = (1, 2);
    code.block(BlockType::Empty).loop_(BlockType::Empty);
    code.local_get(count).i32_eqz().if_(BlockType::Empty);
    code.i32_const(BUFFER).i64_const(SHIFT.into()).i64_store(at(0));
    code.i32_const(least).local_set(count).br(2).end();
    code.local_get(list).i32_load(at(SHIFT + 4)).if_(BlockType::Empty);
    code.i32_const(BUFFER)
        .local_get(list)
        .i32_load(at(SHIFT))
        .i32_const(SHIFT)
        .i32_add()
        .i32_store(at(0));
    code.i32_const(BUFFER).local_get(list).i32_load(at(SHIFT + 4)).i32_store(at(4));
    code.i32_const(1).local_set(count).br(2).end();
    code.local_get(list).i32_const(8).i32_add().local_set(list);
    code.local_get(count).i32_const(1).i32_sub().local_set(count);
    code.br(0).end().end();
    code.i32_const(BUFFER).local_set(list);
}

/// Leaves the call's result on the stack. Two locals from `spare` on are free.
fn unshift_strings(code: &mut InstructionSink<'_>, sizes: u32, spare: u32) {
    let (list, result, count) = (0, spare, spare + 1);
    code.local_tee(result).i32_eqz().if_(BlockType::Empty);
    code.i32_const(COUNT).i32_const(SIZE).call(sizes).drop();
    code.i32_const(COUNT).i32_load(at(0)).local_set(count);
    code.loop_(BlockType::Empty).local_get(count).i32_eqz().br_if(1);
    code.local_get(list)
        .local_get(list)
        .i32_load(at(SHIFT))
        .i32_const(SHIFT)
        .i32_sub()
        .i32_store(at(SHIFT));
    code.local_get(list).i32_const(4).i32_add().local_set(list);
    code.local_get(count).i32_const(1).i32_sub().local_set(count);
    code.br(0).end().end().local_get(result);
}

/// A `cabi_realloc` that gives the next of the adapter's pages, whatever it is asked for.
pub fn allocator() -> Function {
    let (mut function, size, page) = (Function::new([(1, ValType::I32)]), 3, 4);
    let code = &mut function.instructions();
    code.i32_const(PAGES_TAKEN).i32_const(PAGES_TAKEN).i32_load(at(0)).i32_const(1).i32_add();
    code.local_tee(page).i32_store(at(0));
    code.local_get(page)
        .i32_const(PAGES)
        .i32_ge_u()
        .local_get(size)
        .i32_const(PAGE)
        .i32_gt_u()
        .i32_or();
    code.if_(BlockType::Empty).unreachable().end();
    code.local_get(page).i32_const(PAGE).i32_mul().end();
    function
}
