//! `mcdata operator`.

use std::process::ExitCode;

use mcdata_client::sdk::api::*;

use super::{
    connect,
    output::{self, Row},
    presence::client_row,
};

const PAGE_SIZE: u32 = 500;

#[derive(clap::Args)]
#[command(
    after_help = "The token needs the scope mcdata:operator. Without one, a token for `mcdata dev` is made.

Examples:
  mcdata operator clients
  mcdata operator log-off bob"
)]
pub(crate) struct Args {
    #[command(subcommand)]
    task: Task,
    #[command(flatten)]
    server: connect::Server,
}

#[derive(clap::Subcommand)]
enum Task {
    /// Who is logged on, or one user's clients
    Clients { user: Option<String> },
    /// Who is affiliated to a group
    Affiliations { group: String },
    /// Who holds each functional alias
    Aliases,
    /// The transfers, SDS sessions and tunnels that are running
    Sessions,
    /// The mailboxes in which messages wait
    Mailboxes,
    /// The groups with an emergency, an imminent peril or an alert
    Emergencies,
    /// Log off all of a user's clients, or one
    LogOff { user: String, client: Option<String> },
    /// End a session for all its members
    Release { session: String },
}

/// `page` is given a token, and returns its rows and the next token.
async fn every_page(
    mut page: impl AsyncFnMut(String) -> anyhow::Result<(Vec<Row>, String)>,
) -> anyhow::Result<Vec<Row>> {
    let (mut rows, mut token) = page(String::new()).await?;
    while !token.is_empty() {
        let (more, next) = page(token).await?;
        rows.extend(more);
        token = next;
    }
    Ok(rows)
}

fn one_client(client: Client) -> Row {
    vec![("user", client.user.into()), ("client", client.client_id.into())]
}

pub(super) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (mut api, page_size) = (args.server.operator_api()?.operators(), PAGE_SIZE);
    let rows = match args.task {
        Task::Clients { user } => {
            every_page(async |page_token| {
                let page = api
                    .list_clients(ListClientsRequest {
                        user: user.clone().unwrap_or_default(),
                        page_size,
                        page_token,
                    })
                    .await?
                    .into_inner();
                Ok((page.clients.into_iter().map(client_row).collect(), page.next_page_token))
            })
            .await?
        }
        Task::Affiliations { group } => api
            .list_affiliations(ListAffiliationsRequest { group })
            .await?
            .into_inner()
            .clients
            .into_iter()
            .map(one_client)
            .collect(),
        Task::Aliases => {
            every_page(async |page_token| {
                let page = api
                    .list_alias_holders(ListAliasHoldersRequest { page_size, page_token })
                    .await?
                    .into_inner();
                let rows = page.aliases.into_iter().flat_map(|AliasHolders { alias, holders }| {
                    holders.into_iter().map(move |holder| {
                        [vec![("alias", alias.clone().into())], one_client(holder)].concat()
                    })
                });
                Ok((rows.collect(), page.next_page_token))
            })
            .await?
        }
        Task::Sessions => {
            every_page(async |page_token| {
                let page =
                    api.list_sessions(ListSessionsRequest { page_size, page_token }).await?.into_inner();
                if page.silent_processes > 0 {
                    eprintln!(
                        "mcdata: {} media processes did not answer, and their sessions are not shown",
                        page.silent_processes
                    );
                }
                let row = |session: SessionSummary| {
                    vec![
                        ("session", session.session_id.into()),
                        ("kind", session.kind.into()),
                        ("initiator", session.initiator.into()),
                        ("target", session.target.into()),
                        ("started", output::time(session.started_at)),
                    ]
                };
                Ok((page.sessions.into_iter().map(row).collect(), page.next_page_token))
            })
            .await?
        }
        Task::Mailboxes => {
            every_page(async |page_token| {
                let page =
                    api.list_mailboxes(ListMailboxesRequest { page_size, page_token }).await?.into_inner();
                let row = |mailbox: Mailbox| {
                    vec![
                        ("user", mailbox.user.into()),
                        ("client", mailbox.client_id.into()),
                        ("waiting", mailbox.waiting.into()),
                    ]
                };
                Ok((page.mailboxes.into_iter().map(row).collect(), page.next_page_token))
            })
            .await?
        }
        Task::Emergencies => {
            let row = |state: GroupEmergency| {
                vec![
                    ("group", state.group.into()),
                    ("emergency_by", state.emergency_by.into()),
                    ("imminent_peril_by", state.imminent_peril_by.into()),
                    ("alerts_by", state.alerts_by.into()),
                ]
            };
            api.list_emergencies(ListEmergenciesRequest {})
                .await?
                .into_inner()
                .groups
                .into_iter()
                .map(row)
                .collect()
        }
        Task::LogOff { user, client } => {
            let clients = api
                .force_log_off(ForceLogOffRequest { user, client_id: client.unwrap_or_default() })
                .await?
                .into_inner()
                .clients;
            vec![vec![("clients_logged_off", clients.into())]]
        }
        Task::Release { session } => {
            api.release_session(ReleaseSessionRequest { session_id: session.clone() }).await?;
            vec![vec![("released", session.into())]]
        }
    };
    args.server.output().table(rows, "none")?;
    Ok(ExitCode::SUCCESS)
}
