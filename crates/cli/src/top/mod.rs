//! `gpuprio top`.

mod strip;
mod table;
mod updates;
mod view;

use crate::interrupt::Interrupt;
use crate::{output, watch};
use anyhow::{Context, Result};
use gpuprio_api::Client;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::text::Text;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::process::ExitCode;
use std::time::Duration;
use updates::Update;
use view::View;

const FRAME: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Arguments {
    /// Watch for a second and print one screen, as happens without a terminal
    #[arg(long)]
    once: bool,
}

fn once(interrupt: Interrupt) -> Result<()> {
    let mut view = View::default();
    for batch in watch::batches(Some(Duration::from_secs(1)), interrupt)? {
        view.apply(Update::Batch(batch?));
    }
    view.apply(Update::Status(Client::default().status()?.into()));
    output::print(Text::from(view.lines(80, None)))
}

/// `false` if it is time to leave.
fn handle_key(view: &mut View, event: &Event) -> bool {
    let Some(key) = event.as_key_press_event() else { return true };
    match key.code {
        KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return false,
        KeyCode::Char('q') | KeyCode::Esc => return false,
        KeyCode::Char('+' | '=') => view.zoom_by(-1),
        KeyCode::Char('-') => view.zoom_by(1),
        KeyCode::Char(' ' | 'p') => view.is_paused = !view.is_paused,
        KeyCode::Up | KeyCode::Char('k') => view.first_row = view.first_row.saturating_sub(1),
        KeyCode::Down | KeyCode::Char('j') => view.first_row += 1,
        _ => {}
    }
    true
}

/// crossterm reads a terminal that has hung up for ever.
fn exit_at_hangup() {
    let terminal = io::stdout();
    let mut hangup = [PollFd::new(terminal.as_fd(), PollFlags::empty())];
    while poll(&mut hangup, PollTimeout::NONE) != Ok(1) {}
    std::process::exit(0);
}

fn live(terminal: &mut ratatui::DefaultTerminal, interrupt: &Interrupt) -> Result<()> {
    let mut view = View::default();
    view.has_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let updates = updates::listen();
    std::thread::spawn(exit_at_hangup);
    while !interrupt.has_come() {
        for update in updates.try_iter() {
            view.apply(update);
        }
        terminal.draw(|frame| {
            let area = frame.area();
            let lines = view.lines(area.width.into(), Some(area.height.into()));
            frame.render_widget(Text::from(lines), area);
        })?;
        if event::poll(FRAME)? && !handle_key(&mut view, &event::read()?) {
            break;
        }
    }
    Ok(())
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let interrupt = Interrupt::catch()?;
    if arguments.once || !io::stdout().is_terminal() {
        once(interrupt)?;
        return Ok(ExitCode::SUCCESS);
    }
    let terminal = ratatui::try_init().context("cannot use the terminal; try --once");
    let result = terminal.and_then(|mut terminal| live(&mut terminal, &interrupt));
    let _ = ratatui::try_restore();
    result.map(|()| ExitCode::SUCCESS)
}
