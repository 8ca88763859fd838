//! `carts DIRECTORY [ADDRESS]` keeps a shopping cart for each user, and still has them after it is killed.
//!
//! ```sh
//! curl -X POST localhost:8080/carts/ada/tea
//! curl localhost:8080/carts/ada
//! curl -X DELETE localhost:8080/carts/ada/tea
//! ```

#[path = "guest/src/contract.rs"]
mod contract;

use anyhow::Context;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{get, post};
use axum::{Json, Router};
use contract::{Cart, Items};
use isolatch::{Call, Config, ErrorKind, Guest, Host};
use tokio::net::TcpListener;

type Response = Result<Json<Items>, (StatusCode, String)>;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let mut config = Config::default();
    config.durable.directory =
        Some(arguments.next().context("usage: carts DIRECTORY [ADDRESS]")?.into());
    let shop = Host::new(config)?.load(isolatch_guests::SHOP).await?;

    let listener =
        TcpListener::bind(arguments.next().as_deref().unwrap_or("127.0.0.1:8080")).await?;
    println!("listening on {}", listener.local_addr()?);
    let routes = Router::new()
        .route("/carts/{user}", get(show))
        .route("/carts/{user}/{item}", post(add).delete(remove));
    Ok(axum::serve(listener, routes.with_state(shop)).await?)
}

async fn show(State(shop): State<Guest>, Path(user): Path<String>) -> Response {
    respond(shop.durable::<dyn Cart>(&user).items()).await
}

/// A client that gets no answer can send the same `Idempotency-Key` again, and the item is added once.
async fn add(
    State(shop): State<Guest>,
    Path((user, item)): Path<(String, String)>,
    headers: HeaderMap,
) -> Response {
    let call = shop.durable::<dyn Cart>(&user).add(item);
    match headers.get("idempotency-key") {
        Some(key) => respond(call.idempotency_key(&String::from_utf8_lossy(key.as_bytes()))).await,
        None => respond(call).await,
    }
}

async fn remove(State(shop): State<Guest>, Path((user, item)): Path<(String, String)>) -> Response {
    respond(shop.durable::<dyn Cart>(&user).remove(item)).await
}

async fn respond(call: Call<Items>) -> Response {
    call.await.map(Json).map_err(|error| {
        let status = match error.kind() {
            ErrorKind::App => StatusCode::NOT_FOUND,
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::Limit => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, format!("{}\n", error.message()))
    })
}
