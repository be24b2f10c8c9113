#!/bin/sh
# The image's entry point: `ready`, `token`, or any motes command.
set -eu

token_file=$XDG_DATA_HOME/secrets/token

case ${1:-} in
ready)
    # The certificate names the public host, so it is not checked on loopback.
    exec python - <<'PYTHON'
import http.client, os, ssl, sys

# Kubernetes sets MOTES_PORT=tcp://IP:PORT when a Service is named motes. The server ignores that.
given = os.environ.get("MOTES_PORT", "")
port = int(given) if given and "://" not in given else 8000
if os.environ.get("MOTES_TLS_CERT"):
    node = http.client.HTTPSConnection("127.0.0.1", port, context=ssl._create_unverified_context())
else:
    node = http.client.HTTPConnection("127.0.0.1", port)
node.request("GET", "/readyz")
sys.exit(node.getresponse().status != 200)
PYTHON
    ;;
token)
    if [ -n "${MOTES_TOKEN:-}" ]; then echo "$MOTES_TOKEN"; else cat "$token_file"; fi
    exit
    ;;
serve)
    if [ -z "${MOTES_TOKEN:-}${MOTES_TOKENS:-}${MOTES_INSECURE:-}" ]; then
        if [ ! -s "$token_file" ]; then
            mkdir -p "${token_file%/*}"
            draft=$(mktemp "$token_file.XXXXXX")
            python -c "import secrets; print(secrets.token_hex(24))" >"$draft"
            sync "$draft"
            # Of nodes that start together, one makes the link, and all use its token.
            ln "$draft" "$token_file" 2>/dev/null || true
            rm "$draft"
        fi
        MOTES_TOKEN=$(cat "$token_file")
        export MOTES_TOKEN
        echo "The token is in $token_file; 'entrypoint token' prints it." >&2
    fi
    ;;
esac

# The cache is on the volume, so that what is compiled for another processor is kept too.
mkdir -p "$NUMBA_CACHE_DIR"
cp -Ru "${0%/*}/../kernels/." "$NUMBA_CACHE_DIR"
exec motes "$@"
