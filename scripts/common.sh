# Shared by the shell scripts in this folder. Sourcing it changes to the root of the checkout.
set -eu
cd "$(dirname "$0")/.."
PATH=$PATH:/usr/sbin:/sbin

# Installs whichever of these Debian packages are missing.
need_packages() {
  missing=
  for package; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing="$missing $package"
  done
  [ -n "$missing" ] || return 0
  echo "Installing system packages:$missing" >&2
  sudo=
  if [ "$(id -u)" != 0 ]; then
    sudo=sudo
    if ! { sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }; }; then
      echo "That needs root. Have an administrator run: apt-get install --no-install-recommends$missing" >&2
      return 1
    fi
  fi
  # shellcheck disable=SC2086
  $sudo apt-get -qq update && $sudo env DEBIAN_FRONTEND=noninteractive \
    apt-get -qq -o DPkg::Lock::Timeout=300 install -y --no-install-recommends $missing >/dev/null
}

# Runs npm ci and the build, each only if it is out of date. An installed package has no src, and needs neither.
need_build() {
  [ -d src ] || return 0
  if [ ! -e node_modules/.package-lock.json ] || [ ! -e node_modules/typescript ] ||
    [ -n "$(find package-lock.json -newer node_modules/.package-lock.json)" ]; then
    npm ci --include=dev --no-audit --no-fund >&2
  fi
  if [ ! -e dist/.built ] || [ -n "$(find src scripts/build.js scripts/*bundle.js tsconfig.json package-lock.json -newer dist/.built -print -quit)" ]; then
    node scripts/build.js >&2
  fi
}

# Installs the npm packages that the tests' sample projects use. Their install scripts run only inside a Berth build.
need_test_packages() {
  installed=test/packages/node_modules/.package-lock.json
  [ -e $installed ] && [ -z "$(find test/packages/package-lock.json -newer $installed)" ] ||
    (cd test/packages && npm ci --ignore-scripts --no-audit --no-fund >&2)
}

# Installs and builds everything that the server tests need, including the base image for machines.
need_test_environment() {
  need_packages git git-lfs openssh-client putty-tools curl rsync tmux python3 python3.11-doc chromium-headless-shell \
    pebble systemd-container
  need_build
  need_test_packages
  node dist/cli/main.js setup --yes --no-service
}
