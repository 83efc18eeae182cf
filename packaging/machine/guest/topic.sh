# shellcheck shell=bash
# What every topic begins with.
set -euo pipefail
cd /tmp

# shellcheck source=packaging/tests/checks.sh
source /opt/tests/checks.sh
# shellcheck source=packaging/machine/guest/service.sh
source /opt/tests/service.sh
# shellcheck source=packaging/machine/guest/programs.sh
source /opt/tests/programs.sh

as_nobody() {
    setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"
}
