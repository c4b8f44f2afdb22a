export interface Ports {
  ssh: number;
  http: number;
  https: number;
}

/** Builds the URLs and commands that users reach this server with. */
export interface Addresses {
  domain: string;
  /** The ports that users connect to. */
  readonly ports: Ports;
  /** Returns the HTTPS origin of a site, app or machine, or of the bare domain if there is no name. */
  url(name?: string): string;
  /** Returns the origin for a full host name, such as a custom domain. It is HTTPS unless `secure` is false. */
  origin(host: string, secure?: boolean): string;
  /** Returns the git remote URL of a site or app. */
  remote(name: string): string;
  /** Returns the `ssh` prefix to type before a command, ending in a space. */
  ssh(user?: string): string;
}

interface Options {
  domain: string;
  /**
   * The listening ports. They are read on every call, because a listener on port 0 learns its number only once it is
   * bound.
   */
  ports: Ports;
  /** The ports that users connect to, if a proxy or NAT forwards them to the listening ports. */
  publicPorts?: { ssh?: number; https?: number };
}

export function createAddresses({ domain, ports, publicPorts }: Options): Addresses {
  const suffix = (port: number, defaultPort: number): string => (port === defaultPort ? '' : `:${port}`);
  const visiblePorts = (): Ports => ({
    http: ports.http,
    https: publicPorts?.https ?? ports.https,
    ssh: publicPorts?.ssh ?? ports.ssh,
  });
  const origin: Addresses['origin'] = (host, secure = true) =>
    secure ? `https://${host}${suffix(visiblePorts().https, 443)}` : `http://${host}${suffix(visiblePorts().http, 80)}`;
  return {
    domain,
    get ports() {
      return visiblePorts();
    },
    origin,
    url: (name) => origin(name ? `${name}.${domain}` : domain),
    remote: (name) => `ssh://${domain}${suffix(visiblePorts().ssh, 22)}/${name}`,
    ssh: (user) =>
      `ssh ${visiblePorts().ssh === 22 ? '' : `-p ${visiblePorts().ssh} `}${user ? `${user}@` : ''}${domain} `,
  };
}
