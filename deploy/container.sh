#!/usr/bin/env bash
# Builds the image from this checkout and starts it, with docker or podman, on a Linux host.
set -euo pipefail

usage() {
  cat <<'END'
Usage: deploy/container.sh demo
       deploy/container.sh [--writable] SITE_FILE [OPTION...]

  demo         Simulated devices and every northbound, until Ctrl-C. Nothing is kept.
  SITE_FILE    Runs this site in the background. Run it again to upgrade: the data is kept.
  --writable   Lets the console change the site file's folder, which is otherwise read-only.
  OPTION       Goes to `docker run`, as in: --device /dev/ttyUSB0 --env-file secrets

  OLDWIRE_ENGINE   docker or podman. By default docker, if it is installed.
  OLDWIRE_IMAGE    An image to run, in place of building one.
  OLDWIRE_NAME     The name of the container and of its data volume. By default oldwire.
END
}

fail() {
  echo "$1" >&2
  exit "${2:-1}"
}

choose_engine() {
  engine=${OLDWIRE_ENGINE:-$(command -v docker || command -v podman)} || fail "Install docker or podman."
  # The `docker` command may be podman under another name.
  if [[ $("$engine" --version) == podman* ]]; then
    export BUILDAH_FORMAT=docker  # The OCI format has no health check.
    as_service=(--restart always)  # podman-restart.service starts no other policy at boot.
  else
    as_service=(--restart unless-stopped --log-driver local)  # Docker's default log grows without limit.
  fi
}

# build_image TAG [OPTION...]
build_image() {
  local checkout
  checkout=$(dirname "$(realpath "$0")")/..
  image=${OLDWIRE_IMAGE:-$1}
  [ -n "${OLDWIRE_IMAGE:-}" ] || "$engine" build --file "$checkout/deploy/Dockerfile" --tag "$@" "$checkout"
}

# On the host's network, 127.0.0.1 in a site file is the host's own loopback. So the host's browser reaches the console,
# and other machines reach only what the site file opens.
options=(--network host --init --read-only --tmpfs /tmp --cap-drop ALL --security-opt no-new-privileges)

run_demo() {
  choose_engine
  build_image oldwire-demo --build-arg OLDWIRE_DEMO=yes
  exec "$engine" run --rm --no-healthcheck "${options[@]}" "$@" "$image" demo
}

# run_site ro|rw SITE_FILE [OPTION...]
run_site() {
  local access=$1 site=$2 name=${OLDWIRE_NAME:-oldwire} folder inside group
  shift 2
  [ -f "$site" ] || fail "There is no site file $site. See: $0 --help" 2
  site=$(realpath -- "$site")
  folder=$(dirname "$site")
  inside=/etc/oldwire/$(basename "$site")
  [[ $folder != *:* ]] || fail "A container cannot mount $folder, because its path has a colon." 2

  options+=(--volume "$folder:/etc/oldwire:$access" --volume "$name:/var/lib/oldwire")
  # The container's user joins the groups of the folder and the file, so these can stay closed to all others.
  for group in $(stat --format %g "$folder" "$site" | uniq); do options+=(--group-add "$group"); done
  # The gateway goes on using a journal that is beside the site file.
  [ ! -e "$folder/data/journal.sqlite" ] || options+=(--volume "$folder/data:/etc/oldwire/data:rw")
  options+=("$@")

  choose_engine
  build_image oldwire
  # Before the running gateway is stopped, so that a mistake in the site file does not take it down.
  "$engine" run --rm --no-healthcheck "${options[@]}" "$image" check "$inside" >/dev/null
  if [ "$access" = rw ]; then
    "$engine" run --rm --no-healthcheck "${options[@]}" --entrypoint test "$image" -w /etc/oldwire ||
      fail "The container may not write $folder. Let its group write: chmod -R g+w FOLDER && chmod g+s FOLDER"
  fi
  remove_earlier "$name" "$site"
  "$engine" run --detach --name "$name" --label "oldwire.site=$site" --stop-timeout 20 "${as_service[@]}" \
    "${options[@]}" "$image" run "$inside" >/dev/null
  wait_for_start "$name"
}

# remove_earlier NAME SITE_FILE
remove_earlier() {
  local earlier
  earlier=$("$engine" container inspect --format '{{index .Config.Labels "oldwire.site"}}' "$1" 2>/dev/null) || return 0
  [ "$earlier" = "$2" ] ||
    fail "The container $1 was not started from $2. Remove it, or set OLDWIRE_NAME to run this site beside it."
  "$engine" stop "$1" >/dev/null
  "$engine" rm "$1" >/dev/null
}

# wait_for_start NAME
wait_for_start() {
  # shellcheck disable=SC2016  # The variable is the container's.
  until "$engine" exec "$1" sh -c 'test -e "$OLDWIRE_HEARTBEAT"' 2>/dev/null; do
    if [ "$("$engine" container inspect --format '{{.State.Running}} {{.RestartCount}}' "$1")" != "true 0" ]; then
      "$engine" stop "$1" >/dev/null
      "$engine" logs "$1" >&2
      fail "The gateway did not start."
    fi
    sleep 3  # Each look costs a small machine a good part of a second.
  done
  "$engine" logs "$1"
  echo "The gateway is running. To follow its log: ${engine##*/} logs --follow $1"
}

case ${1:-} in
  --help | -h) usage ;;
  "") fail "$(usage)" 2 ;;
  demo) run_demo "${@:2}" ;;
  --writable) run_site rw "${2:-}" "${@:3}" ;;
  *) run_site ro "$@" ;;
esac
