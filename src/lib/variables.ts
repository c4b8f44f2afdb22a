export interface Variable {
  about: string;
  usual: string;
  /** It has no flag, because command lines are public. Instead its `_FILE` variable can name a file. */
  secret?: boolean;
  /** What its flag means with no value. */
  preset?: string;
}

export const VARIABLES: Record<string, Variable> = {
  BERTH_DATA: { about: 'Folder for all state', usual: '~/.local/share/berth' },
  BERTH_CACHE: { about: 'Folder for what can be made again', usual: '~/.cache/berth' },
  BERTH_STORAGE: { about: 'Folder for repositories, file contents and images', usual: 'storage in the data folder' },
  BERTH_DOMAIN: { about: 'Sites are at NAME.DOMAIN', usual: 'localhost' },
  BERTH_HOST: { about: 'Address to listen on', usual: '127.0.0.1' },
  BERTH_SSH_PORT: { about: 'SSH port; 0 takes any free one', usual: '2222' },
  BERTH_HTTP_PORT: { about: 'HTTP port; PORT also sets it', usual: '8080' },
  BERTH_HTTPS_PORT: { about: 'HTTPS port', usual: '8443' },
  BERTH_WORKERS: {
    about: 'More processes that take the HTTP connections, for TLS and public files',
    usual: '0: the server does that itself',
  },
  BERTH_SIGNUP: { about: 'Who gets an account: open or invite', usual: 'open in local mode, else invite' },
  BERTH_ANONYMOUS: {
    about: 'Whether a site can be published with no account: on or off',
    usual: 'on in local mode, else off',
  },
  BERTH_ADMIN_KEYS: { about: "File of administrators' public keys", usual: 'none' },
  BERTH_TRUSTED_PROXIES: {
    about: 'Addresses or ranges whose X-Forwarded headers count, with commas between',
    usual: 'none',
  },
  BERTH_PROXY_PROTOCOL: {
    about: 'Addresses or ranges of TCP balancers, which must send a PROXY header, with commas between',
    usual: 'none',
  },
  BERTH_PEER_ADDRESS: {
    about: 'For one of several servers: the ADDRESS:PORT at which the others reach it',
    usual: 'none',
  },
  BERTH_ROLE: {
    about: 'Its part among them: main, which has the machines or on a cluster stands by for them, or front',
    usual: 'main',
  },
  BERTH_PUBLIC_SSH_PORT: { about: 'The SSH port to tell users, if another is forwarded', usual: 'the SSH port' },
  BERTH_PUBLIC_HTTPS_PORT: { about: 'The same for HTTPS', usual: '443 behind a proxy, else the HTTPS port' },
  BERTH_TLS: {
    about: 'Where certificates come from: auto, acme, local (a CA of its own) or proxy (one in front has them)',
    usual: 'auto: acme on a public domain or with an ACME URL, else local',
  },
  BERTH_TLS_CERT: { about: 'A PEM chain to serve for the names that it covers', usual: 'none' },
  BERTH_TLS_KEY: { about: 'The file with its key', usual: 'none' },
  BERTH_ACME_URL: { about: "An ACME CA's directory", usual: "Let's Encrypt's" },
  BERTH_ACME_EMAIL: { about: 'A contact address for the CA', usual: 'none' },
  BERTH_ACME_DNS_HOOK: { about: 'For a wildcard certificate: a program that sets DNS records', usual: 'none' },
  BERTH_ACME_DNS_PORT: { about: 'For a wildcard certificate: answer DNS challenges on this port, 53', usual: 'none' },
  BERTH_ACME_DNS_HOST: { about: 'Address to answer them on', usual: 'the address to listen on' },
  BERTH_DNS_SERVERS: {
    about: 'Resolvers for domains and webhooks, as ADDRESS or ADDRESS:PORT with commas between',
    usual: "the host's",
  },
  BERTH_RUNTIME: {
    about: 'Driver for machines, builds and apps: auto, qemu, sandbox, firecracker or incus',
    usual: 'auto: qemu, but sandbox for builds and apps in local mode without KVM',
  },
  BERTH_INCUS_URL: {
    about: "An Incus or LXD server's socket, or its members' HTTPS URLs with commas between",
    usual: "Incus's or LXD's usual socket",
  },
  BERTH_INCUS_CERT: { about: 'For HTTPS: the file of a client certificate that the cluster trusts', usual: 'none' },
  BERTH_INCUS_KEY: { about: 'The file with its key', usual: 'none' },
  BERTH_INCUS_SERVER_CERT: { about: "The file of the cluster's own certificate", usual: 'none' },
  BERTH_INCUS_PROJECT: { about: 'The project that Berth makes there', usual: 'berth' },
  BERTH_INCUS_POOL: { about: 'The storage pool for disks and volumes', usual: "the default profile's" },
  BERTH_INCUS_KIND: {
    about: 'What new machines are there: auto, vm or container',
    usual: 'auto: vm if every member has KVM',
  },
  BERTH_SPARE_MACHINES: { about: 'QEMU or cluster machines kept booted, so that new is quick', usual: '1' },
  BERTH_KEEP_MACHINES: {
    about: 'Whether machines and apps run on when the server is stopped: on, which the flag alone means, or off',
    usual: 'off, but always on for several servers with a cluster',
    preset: 'on',
  },
  BERTH_OUTBOUND: { about: 'What machines and webhooks can connect to: internet or none', usual: 'internet' },
  BERTH_OUTBOUND_ALLOW: {
    about: 'Private addresses or ranges that they can reach too, with commas between',
    usual: 'none',
  },
  BERTH_MIRROR_NPM: { about: 'An npm registry for guests to use', usual: 'none', secret: true },
  BERTH_MIRROR_PIP: { about: 'A Python package index for guests to use', usual: 'none', secret: true },
  BERTH_MIRROR_APT: { about: 'A Debian mirror for guests to use', usual: 'none', secret: true },
  BERTH_OPENAI_URL: { about: "The LLM proxy's upstream for OpenAI's protocol, with /v1", usual: "OpenAI's" },
  BERTH_OPENAI_KEY: { about: 'Its API key', usual: 'none', secret: true },
  BERTH_ANTHROPIC_URL: { about: "The same for Anthropic's protocol, without /v1", usual: "Anthropic's" },
  BERTH_ANTHROPIC_KEY: { about: 'Its API key', usual: 'none', secret: true },
  BERTH_LOG_LEVEL: { about: 'debug, info, warn or error', usual: 'info' },
  BERTH_DATABASE_URL: { about: 'Another Postgres, as postgres://...', usual: "Berth's own", secret: true },
  BERTH_SECRET: {
    about: '64 hex digits that encrypt stored secrets',
    usual: 'made once, in the data folder',
    secret: true,
  },
};
