//! OpenSSL, which has pthread locks and thread-local state of its own, on `std::net`.

use crate::{check, on_few_kernel_threads, support::*};
use openssl::ssl::{SslAcceptor, SslConnector, SslMethod};
use openssl::{pkey::PKey, x509::X509};
use setpark::{sync::Barrier, thread};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

const NAME: &str = "echo.test";
const CLIENTS: usize = 300;

/// A server with a new certificate, and a client that trusts it.
fn endpoints() -> (SslAcceptor, SslConnector) {
    let identity = rcgen::generate_simple_self_signed([NAME.into()]).unwrap();
    let certificate = X509::from_der(identity.cert.der()).unwrap();
    let mut server = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls()).unwrap();
    server.set_certificate(&certificate).unwrap();
    server.set_private_key(&PKey::private_key_from_der(&identity.signing_key.serialize_der()).unwrap()).unwrap();
    let mut client = SslConnector::builder(SslMethod::tls()).unwrap();
    client.cert_store_mut().add_cert(certificate).unwrap();
    (server.build(), client.build())
}

#[test]
fn openssl_clients_wait_at_once() {
    check(&mut on_few_kernel_threads(|| {
        let ((server, client), listener) = (endpoints(), TcpListener::bind("127.0.0.1:0").unwrap());
        let (address, all_asked) = (listener.local_addr().unwrap(), Barrier::new(CLIENTS));
        // A message takes two records.
        let message_of = |index: usize| index.to_le_bytes().repeat(2500);
        let echo = |socket: TcpStream| {
            let (mut stream, mut message) = (server.accept(socket).unwrap(), message_of(0));
            stream.read_exact(&mut message).unwrap();
            all_asked.wait();
            stream.write_all(&message).unwrap();
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                listener.incoming().take(CLIENTS).for_each(|socket| _ = scope.spawn(|| echo(socket.unwrap())))
            });
            in_threads(CLIENTS, |index| {
                let mut stream = client.connect(NAME, TcpStream::connect(address).unwrap()).unwrap();
                let mut reply = message_of(0);
                stream.write_all(&message_of(index)).and_then(|()| stream.read_exact(&mut reply)).unwrap();
                assert!(reply == message_of(index));
            });
        });
    }));
}
