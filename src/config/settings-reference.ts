/** The description of one setting, for help text and the reference manual. */
export interface SettingDefinition {
  about: string;
  /** The default value, in words. */
  usual: string;
  /**
   * True if the value is a secret. Such a setting has no command-line flag, because other users can see command lines.
   * It can instead be read from a file, named by the same variable with `_FILE` appended.
   */
  secret?: boolean;
  /** The value to use when the setting's command-line flag is given with no value. */
  preset?: string;
}

/** The server's settings, by environment variable. Limits are listed separately, in `LIMITS`. */
export const SETTING_DEFINITIONS: Record<string, SettingDefinition> = {
  BERTH_DATA: {
    about: 'Folder where the server keeps its database and all its other data',
    usual: '~/.local/share/berth',
  },
  BERTH_CACHE: { about: 'Folder for cached data, which can be rebuilt', usual: '~/.cache/berth' },
  BERTH_STORAGE: {
    about: 'Folder for repositories, file contents and images',
    usual: 'the storage folder inside the data folder',
  },
  BERTH_DOMAIN: { about: 'Base domain; sites are served at NAME.DOMAIN', usual: 'localhost' },
  BERTH_HOST: { about: 'Address to listen on', usual: '127.0.0.1' },
  BERTH_SSH_PORT: { about: 'SSH port; 0 picks a free port', usual: '2222' },
  BERTH_HTTP_PORT: { about: 'HTTP port; the PORT environment variable also sets it', usual: '8080' },
  BERTH_HTTPS_PORT: { about: 'HTTPS port', usual: '8443' },
  BERTH_WORKERS: {
    about: 'Number of extra processes that accept HTTP connections, handle TLS and serve public files',
    usual: '0: the server process does this work',
  },
  BERTH_SIGNUP: {
    about: 'Who can create an account: open (anyone) or invite (only with an invitation)',
    usual: 'open in local mode, else invite',
  },
  BERTH_ANONYMOUS: {
    about: 'Whether a site can be published with no account: on or off',
    usual: 'on in local mode, else off',
  },
  BERTH_ADMIN_KEYS: { about: "File that lists the administrators' public SSH keys", usual: 'none' },
  BERTH_TRUSTED_PROXIES: {
    about: 'Comma-separated addresses or ranges of proxies whose X-Forwarded headers are trusted',
    usual: 'none',
  },
  BERTH_PROXY_PROTOCOL: {
    about:
      'Comma-separated addresses or ranges of TCP load balancers, which must start each connection with a PROXY protocol header',
    usual: 'none',
  },
  BERTH_PEER_ADDRESS: {
    about: 'With several servers: the ADDRESS:PORT at which the others reach this one',
    usual: 'none',
  },
  BERTH_ROLE: {
    about:
      'With several servers: main (runs the machines; with an Incus cluster, extra main servers wait as standbys) or front (serves requests, but runs no machines)',
    usual: 'main',
  },
  BERTH_PUBLIC_SSH_PORT: {
    about: 'SSH port shown to users, if it differs from the listening port',
    usual: 'the SSH port',
  },
  BERTH_PUBLIC_HTTPS_PORT: {
    about: 'HTTPS port shown to users, if it differs from the listening port',
    usual: '443 behind a proxy, else the HTTPS port',
  },
  BERTH_TLS: {
    about:
      "Where TLS certificates come from: auto, acme (a certificate authority such as Let's Encrypt), local (Berth's own certificate authority) or proxy (a reverse proxy handles TLS)",
    usual: 'auto: acme if the domain is public or BERTH_ACME_URL is set, else local',
  },
  BERTH_TLS_CERT: { about: 'PEM file with a certificate chain, served for the names that it covers', usual: 'none' },
  BERTH_TLS_KEY: { about: 'PEM file with the private key for BERTH_TLS_CERT', usual: 'none' },
  BERTH_ACME_URL: { about: 'Directory URL of the ACME certificate authority', usual: "Let's Encrypt's" },
  BERTH_ACME_EMAIL: { about: 'Contact email address to give the certificate authority', usual: 'none' },
  BERTH_ACME_DNS_HOOK: {
    about: 'For a wildcard certificate: a program that Berth runs to set the DNS records that prove you own the domain',
    usual: 'none',
  },
  BERTH_ACME_DNS_PORT: {
    about:
      'For a wildcard certificate: the port on which Berth answers DNS queries from the certificate authority, normally 53',
    usual: 'none',
  },
  BERTH_ACME_DNS_HOST: { about: 'Address to listen on for BERTH_ACME_DNS_PORT', usual: 'the same as BERTH_HOST' },
  BERTH_DNS_SERVERS: {
    about: 'Comma-separated DNS resolvers for custom domains and webhooks, each ADDRESS or ADDRESS:PORT',
    usual: "the operating system's resolvers",
  },
  BERTH_RUNTIME: {
    about: 'What runs machines, builds and apps: auto, qemu, sandbox, firecracker or incus',
    usual: 'auto: qemu, but sandbox for builds and apps in local mode without KVM',
  },
  BERTH_INCUS_URL: {
    about: "Socket path of an Incus or LXD server, or the comma-separated HTTPS URLs of a cluster's members",
    usual: "Incus's or LXD's usual socket",
  },
  BERTH_INCUS_CERT: { about: 'For HTTPS: PEM file with a client certificate that the cluster trusts', usual: 'none' },
  BERTH_INCUS_KEY: { about: 'PEM file with the private key for BERTH_INCUS_CERT', usual: 'none' },
  BERTH_INCUS_SERVER_CERT: { about: "PEM file with the cluster's server certificate", usual: 'none' },
  BERTH_INCUS_PROJECT: { about: 'Incus project that Berth creates and uses', usual: 'berth' },
  BERTH_INCUS_POOL: { about: 'Incus storage pool for disks and volumes', usual: "the pool in Incus's default profile" },
  BERTH_INCUS_KIND: {
    about: 'Incus instance type for new machines: auto, vm or container',
    usual: 'auto: vm if every cluster member has KVM, else container',
  },
  BERTH_SPARE_MACHINES: {
    about: 'Number of spare machines to boot in advance, so that creating a machine is fast; QEMU and Incus only',
    usual: '1',
  },
  BERTH_KEEP_MACHINES: {
    about: 'Whether machines and apps keep running when the server stops: on or off; the flag alone means on',
    usual: 'off, but always on if several servers share an Incus cluster',
    preset: 'on',
  },
  BERTH_OUTBOUND: { about: 'What machines and webhooks can connect to: internet or none', usual: 'internet' },
  BERTH_OUTBOUND_ALLOW: {
    about: 'Comma-separated private addresses or ranges that machines and webhooks can also reach',
    usual: 'none',
  },
  BERTH_MIRROR_NPM: {
    about: 'URL of an npm registry for machines, builds and apps to use',
    usual: 'none',
    secret: true,
  },
  BERTH_MIRROR_PIP: {
    about: 'URL of a Python package index for machines, builds and apps to use',
    usual: 'none',
    secret: true,
  },
  BERTH_MIRROR_APT: {
    about: 'URL of a Debian mirror for machines, builds and apps to use',
    usual: 'none',
    secret: true,
  },
  BERTH_OPENAI_URL: {
    about: 'URL of the OpenAI-compatible API that the LLM proxy forwards calls to, including /v1',
    usual: "OpenAI's",
  },
  BERTH_OPENAI_KEY: { about: 'API key for BERTH_OPENAI_URL', usual: 'none', secret: true },
  BERTH_ANTHROPIC_URL: {
    about: 'URL of the Anthropic-compatible API that the LLM proxy forwards calls to, without /v1',
    usual: "Anthropic's",
  },
  BERTH_ANTHROPIC_KEY: { about: 'API key for BERTH_ANTHROPIC_URL', usual: 'none', secret: true },
  BERTH_LOG_LEVEL: { about: 'Log level: debug, info, warn or error', usual: 'info' },
  BERTH_DATABASE_URL: {
    about: 'URL of an external Postgres database, as postgres://...',
    usual: 'a database that Berth runs itself',
    secret: true,
  },
  BERTH_SECRET: {
    about: 'Key that encrypts stored secrets, as 64 hex digits',
    usual: 'generated once, in the data folder',
    secret: true,
  },
};
