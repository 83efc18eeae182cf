//! The rule for display servers that no rule of the policy matches. Nobody knows what
//! parking one does to the screen.

use super::trust::is_trusted;
use gpuprio_linux::UserId;
use gpuprio_policy::{Identity, Rule};

const NAME: &str = "display server";
const PROGRAMS: [&str; 14] = [
    "Xorg",
    "Xwayland",
    "gnome-shell",
    "mutter",
    "kwin_wayland",
    "kwin_x11",
    "weston",
    "sway",
    "Hyprland",
    "cosmic-comp",
    "cinnamon",
    "xfwm4",
    "labwc",
    "gamescope",
];

/// Any user can give a program such a name, so it must also be installed, or be root's.
/// Neither says anything in a container.
pub fn rule_for(process: &Identity) -> Option<Rule> {
    let has_name = process.name().is_some_and(|name| PROGRAMS.iter().any(|known| name == *known));
    let is_installed = process.exe.as_ref().is_some_and(|exe| exe.starts_with("/usr"));
    let rule = Rule { name: NAME.into(), exempt: true, ..Rule::default() };
    let is_genuine = is_installed || is_trusted(UserId(process.uid));
    (has_name && is_genuine && !process.is_in_container()).then_some(rule)
}
