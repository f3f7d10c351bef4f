#!/bin/sh
# Runs `ryu-bft init` with these arguments, once, and deals the bundles out to the volumes.
set -eu

# A second copy of a replica's first store would let it vote twice, so nothing is ever replaced.
if [ -n "$(find /volumes -mindepth 2 -print -quit)" ]; then
  echo "Keeping the deployment in the volumes. To start afresh: docker compose down --volumes"
  exit 0
fi

made=$(mktemp -d)
ryu-bft init "$made" "$@" >/dev/null
for bundle in "$made"/*; do
  name=${bundle##*/}
  if grep -q '^switch = ' "$bundle/member.toml" 2>/dev/null; then
    cp -a "$bundle" /volumes/guards/
  elif grep -q '^\[gateway]' "$bundle/member.toml" 2>/dev/null; then
    cp -a "$bundle/." /volumes/gateway
  elif [ "$name" = authority ] || [ "$name" = reassigner ] || [ -e "$bundle/ryu.conf" ]; then
    cp -a "$bundle/." "/volumes/$name"
  else
    cp -a "$bundle" /volumes/clients/
  fi
done
chown -R ryu-bft: /volumes/*
sync /volumes/* --file-system
echo "Made a new deployment."
