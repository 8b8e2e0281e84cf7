//! The `postgres` crate against a real server. Each client has a tokio runtime inside, and waits in `epoll_wait`.

use crate::database::{Database, settings};
use crate::{check, on_few_kernel_threads, support::*};
use postgres::NoTls;
use r2d2_postgres::PostgresConnectionManager;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use setpark::cancel::{self, Cancelled};
use setpark::thread;
use std::time::Duration;

type Pool = r2d2::Pool<PostgresConnectionManager<NoTls>>;

fn with_database(body: impl FnOnce() + Send) {
    let mut command = on_few_kernel_threads(body);
    check(Database::start().lend_to(&mut command));
}

/// A pool that tests nothing as it lends a connection, so that a late reply would reach the next borrower.
fn pool_of(size: u32) -> Pool {
    let builder = Pool::builder().max_size(size).test_on_check_out(false).connection_timeout(DEADLINE);
    builder.build(PostgresConnectionManager::new(settings(), NoTls)).unwrap()
}

/// Has the server sleep for `delay`, and then say `number`.
fn echo(client: &mut postgres::Client, number: i64, delay: Duration) -> Result<i64, postgres::Error> {
    Ok(client.query_one("SELECT $1::int8 FROM pg_sleep($2)", &[&number, &delay.as_secs_f64()])?.get(0))
}

#[test]
fn a_hundred_queries_wait_at_once() {
    const CLIENTS: i64 = 100;
    with_database(|| {
        let mut holder = settings().connect(NoTls).unwrap();
        holder.execute("SELECT pg_advisory_lock(1)", &[]).unwrap();
        let query = |number: i64| {
            let sql = "SELECT $1::int8 FROM pg_advisory_lock_shared(1)";
            assert_eq!(settings().connect(NoTls).unwrap().query_one(sql, &[&number]).unwrap().get::<_, i64>(0), number);
        };
        thread::scope(|scope| {
            (0..CLIENTS).for_each(|number| _ = scope.spawn(move || query(number)));
            let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted";
            while holder.query_one(waiting, &[]).unwrap().get::<_, i64>(0) < CLIENTS {
                thread::sleep(10 * MS);
            }
            holder.close().unwrap();
        });
    });
}

#[test]
fn a_deadline_ends_a_query_and_the_pool_replaces_its_connection() {
    with_database(|| {
        let pool = pool_of(1);
        assert!(cancel::timeout(50 * MS, || echo(&mut pool.get().unwrap(), 1, 2 * DEADLINE)).is_err());
        assert_eq!(echo(&mut pool.get().unwrap(), 2, Duration::ZERO).unwrap(), 2);
    });
}

#[test]
fn ten_thousand_pooled_queries_under_random_deadlines_each_get_their_own_answer_or_an_error() {
    const THREADS: usize = 100;
    const QUERIES_EACH: usize = 100;
    with_database(|| {
        let pool = pool_of(8);
        let outcomes = in_threads(THREADS, |thread| {
            let mut dice = SmallRng::seed_from_u64(thread as u64);
            let query = |number| {
                // Most deadlines are met. Some fall among a query's round trips, and a few queries are slow.
                let longest = if dice.random_ratio(1, 25) { MS } else { 40 * MS };
                let deadline = dice.random_range(Duration::ZERO..longest);
                let delay = if dice.random_ratio(1, 100) { 20 * MS } else { Duration::ZERO };
                let mut client = pool.get().unwrap();
                let outcome = cancel::timeout(deadline, || echo(&mut client, number as i64, delay));
                assert!(!matches!(outcome, Ok(Ok(answer)) if answer != number as i64), "{number} got {outcome:?}");
                outcome
            };
            (thread * QUERIES_EACH..).take(QUERIES_EACH).map(query).collect::<Vec<_>>()
        });
        let (mut answered, mut cancelled, mut failed) = (0, 0, Vec::new());
        for outcome in outcomes.into_iter().flatten() {
            match outcome {
                Ok(Ok(_)) => answered += 1,
                Ok(Err(error)) => failed.push(error),
                Err(Cancelled) => cancelled += 1,
            }
        }
        println!("{answered} answered, {cancelled} cancelled, {} failed", failed.len());
        assert!(answered > 0 && cancelled > 0);
        // A reply can beat the shutdown, and then the pool lends a connection that it does not yet know to be dead.
        assert!(failed.len() <= cancelled && failed.iter().all(|error| error.as_db_error().is_none()), "{failed:?}");
    });
}
