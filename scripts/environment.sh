# Sourced by the other scripts. `environment NAME [EXTRAS]` makes or refreshes the virtual
# environment .venv-NAME and puts it first on PATH. PYTHON chooses the interpreter.
root=$(cd "$(dirname "$0")/.." && pwd)

find_python() {
    for candidate in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "dcg-net needs Python 3.11 or later. Set PYTHON to one." >&2
    exit 2
}

environment() {
    python=$(find_python) || exit
    venv="$root/.venv-$1"
    stamp="$root $("$python" -V) $(cksum <"$root/pyproject.toml")"
    if [ "$(cat "$venv/stamp" 2>/dev/null)" != "$stamp" ]; then
        echo "Installing dcg-net into $venv (once; a minute or two)..." >&2
        "$python" -m venv --clear "$venv" >&2
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --editable "$root${2:+[$2]}" >&2
        echo "$stamp" >"$venv/stamp"
    fi
    PATH="$venv/bin:$PATH"
    export PATH
}
