//! Functions that reach for the world outside.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream, ToSocketAddrs, UdpSocket};
use std::{env, fs};

use isolatch_guest::function;
use wasip2::filesystem::preopens::get_directories;
use wasip2::filesystem::types::{DescriptorFlags, OpenFlags, PathFlags};
use wasip2::http::outgoing_handler;
use wasip2::http::types::{Fields, OutgoingRequest, Scheme};
use wasip2::sockets::network::IpAddressFamily;
use wasip2::sockets::tcp_create_socket::create_tcp_socket;

#[function]
pub fn print(out: &str, err: &str) -> io::Result<()> {
    io::stdout().write_all(out.as_bytes())?;
    io::stdout().flush()?;
    io::stderr().write_all(err.as_bytes())
}

#[function]
pub fn print_and_crash(text: &str) {
    eprint!("{text}");
    panic!("{text}");
}

#[function]
pub fn variables() -> Vec<(String, String)> {
    env::vars().collect()
}

/// Does one thing to a file. `other` is a second path, or what to write.
#[function]
pub fn file(operation: &str, path: &str, other: &str) -> io::Result<String> {
    match operation {
        "read" => return fs::read_to_string(path),
        "write" => fs::write(path, other)?,
        "truncate" => drop(fs::File::options().write(true).truncate(true).open(path)?),
        "remove" => fs::remove_file(path)?,
        "mkdir" => fs::create_dir(path)?,
        "rename" => fs::rename(path, other)?,
        "link" => fs::hard_link(path, other)?,
        #[expect(deprecated, reason = "it is the one stable way to make a symlink on WASI")]
        "symlink" => fs::soft_link(path, other)?,
        // The C library resolves some paths itself. This one reaches the host as it is.
        "open-raw" => {
            let (root, _) = get_directories().remove(0);
            let opened = root.open_at(
                PathFlags::SYMLINK_FOLLOW,
                path,
                OpenFlags::empty(),
                DescriptorFlags::READ,
            );
            opened.map_err(io::Error::other)?;
        }
        "write-raw" => {
            let root = get_directories().pop().expect("there is a directory").0;
            let file =
                root.open_at(PathFlags::empty(), path, OpenFlags::CREATE, DescriptorFlags::WRITE);
            let file = file.map_err(io::Error::other)?;
            let stream = file.write_via_stream(0).map_err(io::Error::other)?;
            stream.write(other.as_bytes()).map_err(io::Error::other)?;
        }
        "hold-listings" => {
            let listings =
                (0..other.parse().expect("it is a count")).map(|_: u32| fs::read_dir(path));
            let mut listings = listings.collect::<io::Result<Vec<_>>>()?;
            return Ok(listings.iter_mut().flatten().count().to_string());
        }
        // Opens it until that fails, and keeps each file, or with "streams" only its stream.
        "hoard" => {
            let (root, _) = get_directories().remove(0);
            let open = || {
                root.open_at(PathFlags::empty(), path, OpenFlags::empty(), DescriptorFlags::READ)
            };
            let kept = std::iter::from_fn(|| open().ok()).map(|file| match other {
                "streams" => std::mem::forget(file.read_via_stream(0)),
                _ => std::mem::forget(file),
            });
            return Ok(kept.count().to_string());
        }
        _ => panic!("unknown operation"),
    }
    Ok(String::new())
}

/// Everything that the other end sends.
#[function]
pub fn connect(address: &str) -> io::Result<String> {
    let mut text = String::new();
    TcpStream::connect(address)?.read_to_string(&mut text)?;
    Ok(text)
}

/// Makes sockets until that fails, keeps them if `keep`, and says how many it made.
#[function]
pub fn hoard_sockets(keep: bool) -> usize {
    let create = || create_tcp_socket(IpAddressFamily::Ipv4).ok();
    let sockets: Vec<_> = std::iter::from_fn(create).collect();
    let count = sockets.len();
    if keep {
        std::mem::forget(sockets);
    }
    count
}

/// Prints its address, and greets one client.
#[function]
pub fn listen(address: &str) -> io::Result<()> {
    let listener = TcpListener::bind(address)?;
    println!("listening on {} now", listener.local_addr()?);
    listener.accept()?.0.write_all(b"hello from inside")
}

#[function]
pub fn send_udp(address: &str) -> io::Result<usize> {
    UdpSocket::bind("127.0.0.1:0")?.send_to(b"psst", address)
}

#[function]
pub fn resolve(name: &str) -> io::Result<usize> {
    Ok((name, 80).to_socket_addrs()?.count())
}

#[function]
pub fn http_status(authority: &str) -> Result<u16, String> {
    let request = OutgoingRequest::new(Fields::new());
    (request.set_scheme(Some(&Scheme::Http)))
        .and_then(|()| request.set_authority(Some(authority)))
        .and_then(|()| request.set_path_with_query(Some("/")))
        .map_err(|()| "not a valid request")?;
    let response = outgoing_handler::handle(request, None).map_err(|why| why.to_string())?;
    response.subscribe().block();
    let response = response.get().expect("it is ready").expect("it is read once");
    Ok(response.map_err(|why| why.to_string())?.status())
}
