# Sourced by the other scripts. `use_venv FOLDER PIP_ARGUMENTS...` creates the environment, installs into it whenever
# the arguments or pyproject.toml have changed, and puts it first on PATH. PYTHON picks the interpreter.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_venv() {
    local venv=$root/$1 python=${PYTHON:-python3} stamp
    shift
    if [ ! -x "$venv/bin/pip" ]; then
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed; set PYTHON")'
        "$python" -m venv "$venv"
    fi
    stamp=$venv/installed-$({ echo "$root $*"; cat "$root/pyproject.toml"; } | cksum | cut -d' ' -f1)
    if [ ! -e "$stamp" ]; then
        echo "Installing into $venv; the first time takes a few minutes." >&2
        (cd "$root" && "$venv/bin/python" -m pip install --quiet --no-compile "$@")
        touch "$stamp"
    fi
    export PATH=$venv/bin:$PATH
}
