//! A thread-per-connection program that knows only std, with its `main` wrapped in a runtime that adopts.

use crate::support::*;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::{fs, process::Stdio, thread};

const CONNECTIONS: usize = 10_000;
const LISTENING: &str = "listening on ";

fn echo_server() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    println!("{LISTENING}{}", listener.local_addr().unwrap());
    let serve = |stream: TcpStream| thread::spawn(move || io::copy(&mut &stream, &mut &stream).unwrap());
    let threads: Vec<_> = listener.incoming().take(CONNECTIONS).map(|stream| serve(stream.unwrap())).collect();
    threads.into_iter().for_each(|thread| _ = thread.join().unwrap());
}

#[test]
fn ten_thousand_connections_take_under_thirty_kernel_threads() {
    let mut command = child_test(|| {
        setpark::Runtime::builder().cpus(2).adopt_std_threads(true).build().unwrap().run(echo_server);
    });
    set_limit(libc::RLIMIT_NOFILE, CONNECTIONS + 200);
    let mut server = command.stdout(Stdio::piped()).spawn().unwrap();
    let most = within_deadline("the clients", || {
        let mut lines = BufReader::new(server.stdout.as_mut().unwrap()).lines();
        let address = lines.find_map(|line| Some(line.unwrap().split_once(LISTENING)?.1.to_owned())).unwrap();
        let (mut clients, mut most) = (Vec::new(), 0);
        // The first pass opens the connections, and the second finds that each is still served.
        for turn in 0..2 * CONNECTIONS {
            if turn < CONNECTIONS {
                clients.push(TcpStream::connect(&address).unwrap());
            }
            let (mut client, mut reply) = (&clients[turn % CONNECTIONS], [0; 8]);
            client.write_all(&turn.to_le_bytes()).unwrap();
            client.read_exact(&mut reply).unwrap();
            assert_eq!(reply, turn.to_le_bytes());
            if turn % 500 == 0 {
                most = most.max(fs::read_dir(format!("/proc/{}/task", server.id())).unwrap().count());
            }
        }
        drop(clients);
        assert!(server.wait().unwrap().success());
        most
    });
    println!("{CONNECTIONS} connections on {most} kernel threads");
    assert!(most < 30);
}
