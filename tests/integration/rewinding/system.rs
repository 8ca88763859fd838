//! Rewinding and the kernel. Each test has a process of its own.

#![allow(unsafe_code, reason = "the tests make system calls")]

use std::time::Duration;
use std::{fs, io, mem};

use isolatch::pool::Discard;
use isolatch::{Guest, Handle, Result, interface};

use super::difference::check_every_undone_change;
use super::{counts, stateful};
use crate::support::{in_its_own_process, until};

const LARGE: usize = 100 << 20;

fn status(field: &str) -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    status.split(field).nth(1).unwrap().split_whitespace().next().unwrap().parse::<usize>().unwrap()
        << 10
}

/// The bytes that the process has to itself.
pub fn resident() -> usize {
    status("RssAnon:")
}

fn faults() -> usize {
    let stat = fs::read_to_string("/proc/self/stat").unwrap();
    stat.rsplit(')').next().unwrap().split_whitespace().nth(7).unwrap().parse().unwrap()
}

/// The page faults of a large call that follows another.
async fn faults_of_a_large_call(guest: &Guest) -> usize {
    guest.call::<u64>("fill", (LARGE,)).await.unwrap();
    let before = faults();
    guest.call::<u64>("fill", (LARGE,)).await.unwrap();
    faults() - before
}

#[tokio::test]
async fn a_large_guest_keeps_its_pages_until_the_pool_has_been_idle() {
    if !in_its_own_process("true") {
        return;
    }
    for ready in [0, 1] {
        let (host, guest, _data) = stateful(|config| {
            (config.pool.idle_timeout, config.pool.ready) = (Duration::from_secs(2), ready);
        })
        .await;
        let before = resident();
        let faults = faults_of_a_large_call(&guest).await;
        assert!(faults < 1000 || ready > 0, "{faults}");
        assert!(resident() > before + LARGE / 2);
        until(|| resident() < before + LARGE / 10 && host.pool().stats().idle == ready).await;
    }
}

#[tokio::test]
async fn idle_instances_keep_no_more_memory_than_running_calls_could_use() {
    if !in_its_own_process("true") {
        return;
    }
    let (host, first, _data) =
        stateful(|config| (config.pool.size, config.limits.memory) = (Some(1), 128 << 20)).await;
    let second = host.load(isolatch_guests::STATEFUL).await.unwrap();
    let before = resident();
    for guest in [&first, &second] {
        guest.call::<u64>("fill", (LARGE,)).await.unwrap();
    }
    assert_eq!(counts(&host).await, (2, vec![]));
    assert!(resident() < before + (128 << 20));
}

#[tokio::test]
async fn pages_that_calls_have_stopped_changing_are_given_back() {
    if !in_its_own_process("true") {
        return;
    }
    let (_, guest, _data) = stateful(|config| {
        (config.pool.snapshot, config.pool.init) = (true, Some("set_up".to_owned()));
    })
    .await;
    let before = resident();
    for page in 0..5000 {
        assert_eq!(guest.call::<u8>("bump", (page << 12,)).await.unwrap(), 8);
    }
    assert!(resident() < before + (8 << 20));
}

#[interface]
trait Hook {
    async fn run(&self) -> Result<()>;
}

impl Hook for fn() {
    async fn run(&self) -> Result<()> {
        self();
        Ok(())
    }
}

/// Runs `hook` while a guest's pages are dirty, and checks that its next call sees none of that.
async fn check_rewind_after(hook: fn()) {
    let (host, guest, _data) = stateful(|_| {}).await;
    let hash = async || guest.call::<u64>("hash_memory", (100,)).await.unwrap();
    // This comes first. After reading all of its memory, a guest has its pages given back unseen.
    guest.call::<()>("fill_and_run", (4 << 20, Handle::<dyn Hook>::new(hook))).await.unwrap();
    let rewound = hash().await;
    guest.call::<()>("leave", ("panic",)).await.unwrap_err();
    assert_eq!(rewound, hash().await);
    assert_eq!(counts(&host).await, (3, vec![(Discard::Trap, 1)]));
}

/// It asks for the guest's image, and what it has grown into, to be swapped out.
fn swap_out() {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    for image in maps.lines().filter(|it| it.contains("rw-p") && it.contains("isolatch-image")) {
        let start = usize::from_str_radix(image.split('-').next().unwrap(), 16).unwrap();
        // SAFETY: it changes no contents.
        assert_eq!(unsafe { libc::madvise(start as *mut _, 16 << 20, libc::MADV_PAGEOUT) }, 0);
    }
    assert!(maps.contains("isolatch-image"));
    let has_swap = fs::read_to_string("/proc/swaps").is_ok_and(|it| it.lines().count() > 1);
    println!("{} bytes are swapped out", status("VmSwap:"));
    assert!(status("VmSwap:") > 0 || !has_swap);
}

/// On a machine with no swap, only the image's own pages can be taken away.
#[tokio::test]
async fn pages_that_were_swapped_out_are_put_back_too() {
    if in_its_own_process("true") {
        check_rewind_after(swap_out).await;
        refuse(libc::SYS_ioctl, Some(PAGEMAP_SCAN));
        check_rewind_after(swap_out).await;
    }
}

/// The child runs `work`, and exits with 0 unless that panics.
fn fork(work: impl FnOnce() + Send) -> libc::pid_t {
    // SAFETY: the child runs only `work`, on a thread that has no runtime, and then exits.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::_exit(std::thread::scope(|scope| scope.spawn(work).join().is_err().into()));
        }
        assert!(child > 0);
        child
    }
}

#[tokio::test]
async fn a_fork_harms_rewinding_in_neither_process() {
    if !in_its_own_process("true") {
        return;
    }
    // The child shares the guest's dirty pages, until it is killed with this process.
    check_rewind_after(|| {
        // SAFETY: the child only waits.
        unsafe {
            if libc::fork() == 0 {
                libc::close_range(0, u32::MAX, 0);
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                libc::sleep(20);
                libc::_exit(0);
            }
        }
    })
    .await;

    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (child, mut status) = (fork(|| runtime().block_on(check_rewind_after(|| ()))), 1);
    // SAFETY: it writes only the status.
    assert_eq!((unsafe { libc::waitpid(child, &raw mut status, 0) }, status), (child, 0));
}

const PAGEMAP_SCAN: u32 = 0xc060_6610;

/// Makes a system call fail from now on: always, or if it has this second argument.
fn refuse(call: libc::c_long, argument: Option<u32>) {
    let step = |code: u32, k, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let (load, equals) =
        (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, libc::BPF_JMP | libc::BPF_JEQ);
    let second = mem::offset_of!(libc::seccomp_data, args) as u32 + 8;
    let mut steps = [
        step(load, 0, 0),
        step(equals, call as u32, 3),
        step(load, second, 0),
        step(equals, argument.unwrap_or(0), argument.is_some().into()),
        step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::ENOTTY as u32, 0),
        step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let (mode, all_threads) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_TSYNC);
    // SAFETY: the kernel only reads the filter.
    let failed = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0
            || libc::syscall(libc::SYS_seccomp, mode, all_threads, &raw const filter) != 0
    };
    assert!(!failed, "{}", io::Error::last_os_error());
}

#[tokio::test]
async fn without_the_scan_or_any_pagemap_instances_are_still_rewound() {
    if !in_its_own_process("true") {
        return;
    }
    // As before Linux 6.7.
    refuse(libc::SYS_ioctl, Some(PAGEMAP_SCAN));
    check_every_undone_change().await;
    let (_, guest, _data) = stateful(|_| {}).await;
    assert!(faults_of_a_large_call(&guest).await < 1000);

    // As with no `/proc`. The host that is running finds out as it goes.
    refuse(libc::SYS_pread64, None);
    check_every_undone_change().await;
    let (before, pages) = (resident(), guest.call::<u64>("fill", (LARGE,)).await.unwrap());
    assert!(resident() < before - LARGE / 2);
    assert_eq!(guest.call::<u64>("fill", (0,)).await.unwrap(), pages);
}

#[tokio::test]
async fn a_worker_does_not_keep_the_pages_of_an_earlier_call() {
    if !in_its_own_process("true") {
        return;
    }
    let (_, guest, _data) = stateful(|_| {}).await;
    let before = resident();
    guest.call::<u64>("fill", (LARGE,)).await.unwrap();
    let object: Handle<dyn Hook> = guest.call("object", ()).await.unwrap();
    object.run().await.unwrap();
    assert!(resident() < before + LARGE / 10);
}

#[tokio::test]
async fn calls_that_grow_further_each_time_leave_no_more_mappings() {
    if !in_its_own_process("true") {
        return;
    }
    let (host, guest, _data) = stateful(|_| {}).await;
    let mappings = || fs::read_to_string("/proc/self/maps").unwrap().lines().count();
    guest.call::<u64>("fill", (1 << 16,)).await.unwrap();
    let before = mappings();
    for pages in 1..=100 {
        guest.call::<u64>("fill", (pages << 16,)).await.unwrap();
    }
    assert_eq!(counts(&host).await, (101, vec![]));
    assert!(mappings() < before + 10, "{before} became {}", mappings());
}
