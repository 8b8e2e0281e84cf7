//! The service itself: one request in, one call to each back end, and one deadline for them all.

use crate::server::Response;
use setpark::cancel::{self, Cancelled};
use setpark::sync::Mutex;
use std::time::Duration;
use tracing::{Span, debug, info_span, warn};
use ureq::Agent;

/// Bytes in each of a connection's two buffers. With ureq's 128 KiB, the buffers would be most of the memory.
const BUFFER: usize = 4 << 10;

pub struct Gateway {
    back_ends: Vec<String>,
    deadline: Duration,
    /// The agents that no request is using. The last to come back goes out first, while it is still in the cache.
    ///
    /// An agent looks through all of its connections on every call, under one lock. So one that thousands of requests
    /// shared would spend more time there than on their calls.
    idle_agents: Mutex<Vec<Agent>>,
}

impl Gateway {
    pub fn new(back_ends: Vec<String>, deadline: Duration) -> Self {
        Self { back_ends, deadline, idle_agents: Mutex::default() }
    }

    pub fn answer(&self, target: &str) -> Response {
        let _span = info_span!("request", target).entered();
        match target.split_once('?').unwrap_or((target, "")) {
            ("/", query) => self.with_agent(|agent| self.page(agent, query)),
            ("/metrics", _) => Response::ok(format!("{:#?}\n", setpark::metrics())),
            _ => Response { status: "404 Not Found", body: "Try / or /metrics.\n".into() },
        }
    }

    fn with_agent(&self, f: impl FnOnce(&Agent) -> Response) -> Response {
        let idle = self.idle_agents.lock().unwrap().pop();
        let agent = idle.unwrap_or_else(|| {
            let config = Agent::config_builder().proxy(None).input_buffer_size(BUFFER).output_buffer_size(BUFFER);
            config.max_idle_connections_per_host(self.back_ends.len()).build().new_agent()
        });
        let response = f(&agent);
        self.idle_agents.lock().unwrap().push(agent);
        response
    }

    fn page(&self, agent: &Agent, query: &str) -> Response {
        let request = Span::current();
        let parts = cancel::timeout(self.deadline, || {
            cancel::group(|group| {
                for back_end in &self.back_ends {
                    group.spawn(|| request.in_scope(|| fetch(agent, back_end, query)));
                }
            })
        });
        let (status, why) = match parts {
            Ok(Ok(parts)) => return Response::ok(parts.concat()),
            Ok(Err(error)) => ("502 Bad Gateway", error),
            Err(Cancelled) => ("504 Gateway Timeout", format!("no answer within {:?}", self.deadline)),
        };
        warn!(status, why);
        Response { status, body: why + "\n" }
    }
}

/// An ordinary blocking call. It knows nothing of the deadline, or of the other calls.
fn fetch(agent: &Agent, back_end: &str, query: &str) -> Result<String, String> {
    debug!(back_end, "asking");
    let response = agent.get(format!("{back_end}?{query}")).call();
    response.and_then(|response| response.into_body().read_to_string()).map_err(|error| format!("{back_end}: {error}"))
}
