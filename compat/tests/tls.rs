//! Unmodified rustls over setpark's sockets.

#[path = "../../tests/support/mod.rs"]
mod support;

use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned};
use setpark::net::{TcpListener, TcpStream};
use setpark::{Runtime, thread};
use std::io::{Read, Write};
use std::sync::Arc;

const NAME: &str = "echo.test";
const CLIENTS: u8 = 8;

/// A server with a new certificate, and a client that trusts only that.
fn configurations() -> (Arc<ServerConfig>, Arc<ClientConfig>) {
    let identity = rcgen::generate_simple_self_signed([NAME.into()]).unwrap();
    let (certificate, key) = (identity.cert.der(), PrivateKeyDer::Pkcs8(identity.signing_key.serialize_der().into()));
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds quickly")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let server = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions().unwrap();
    let client = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let server = server.with_no_client_auth().with_single_cert(vec![certificate.clone()], key).unwrap();
    (server.into(), client.with_root_certificates(roots).with_no_client_auth().into())
}

fn echo(mut stream: StreamOwned<ServerConnection, TcpStream>) {
    let mut buffer = [0; 4096];
    while let count @ 1.. = stream.read(&mut buffer).unwrap() {
        stream.write_all(&buffer[..count]).unwrap();
    }
}

fn converse(mut stream: StreamOwned<ClientConnection, TcpStream>, client: u8) {
    // The longest takes several records.
    for length in [1, 1000, 40_000] {
        let (message, mut reply): (Vec<_>, _) =
            ((0..length).map(|at| (at % 251) as u8 ^ client).collect(), vec![0; length]);
        stream.write_all(&message).and_then(|()| stream.read_exact(&mut reply)).unwrap();
        assert!(reply == message);
    }
    stream.conn.send_close_notify();
    stream.flush().unwrap();
}

#[test]
fn tls_echoes_through_stream_owned() {
    let (server, client) = configurations();
    let scenario = || {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        thread::scope(|scope| {
            for number in 0..CLIENTS {
                let session = ClientConnection::new(client.clone(), ServerName::try_from(NAME).unwrap()).unwrap();
                scope.spawn(move || converse(StreamOwned::new(session, TcpStream::connect(address).unwrap()), number));
            }
            for socket in listener.incoming().take(CLIENTS.into()) {
                let stream = StreamOwned::new(ServerConnection::new(server.clone()).unwrap(), socket.unwrap());
                scope.spawn(|| echo(stream));
            }
        });
    };
    support::everywhere(|_| scenario());
    // With no spare worker, a wait that blocked in the kernel would stop both ends. So would one for rustls's
    // session cache without routing, if a tick had stopped its holder: hence the long slice.
    let alone = Runtime::builder().cpus(1).max_spares(0).time_slice(support::DEADLINE / 2);
    support::with_runtime(alone, |runtime| runtime.run(scenario));
}
