#!/usr/bin/env bash
# Write fresh secrets to .env beside this script, unless it exists. Git ignores that file.
set -euo pipefail
file="$(dirname "$0")/.env"
[ -e "$file" ] && exit 0
umask 077
random() { head -c "$1" /dev/urandom | base64 | tr '+/' '-_'; }
cat > "$file" <<END
POSTGRES_PASSWORD=$(random 24)
ADMIN_PASSWORD=$(random 18)
JWT_SECRET=$(random 48)
API_SECRET=$(random 24)
FERNET_KEY=$(random 32)
END
echo "Wrote $file. Sign in as admin, with the ADMIN_PASSWORD in it."
