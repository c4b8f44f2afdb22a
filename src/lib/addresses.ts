export interface Ports {
  ssh: number;
  http: number;
  https: number;
}

/** How users reach this server, as text to show them. */
export interface Addresses {
  domain: string;
  /** The ports that users connect to. */
  readonly ports: Ports;
  /** The HTTPS origin of a name, or with none of the bare domain. */
  url(name?: string): string;
  /** The origin of any host that this server answers for. */
  origin(host: string, secure?: boolean): string;
  remote(name: string): string;
  /** What to type before a command, ending in a space. */
  ssh(user?: string): string;
}

interface Options {
  domain: string;
  /** Read at each call, because a listener asked for port 0 learns its number only once it is bound. */
  ports: Ports;
  /** Where something in front forwards other ports to those. */
  publicPorts?: { ssh?: number; https?: number };
}

export function createAddresses({ domain, ports, publicPorts }: Options): Addresses {
  const suffix = (port: number, usual: number): string => (port === usual ? '' : `:${port}`);
  const seen = (): Ports => ({
    http: ports.http,
    https: publicPorts?.https ?? ports.https,
    ssh: publicPorts?.ssh ?? ports.ssh,
  });
  const origin: Addresses['origin'] = (host, secure = true) =>
    secure ? `https://${host}${suffix(seen().https, 443)}` : `http://${host}${suffix(seen().http, 80)}`;
  return {
    domain,
    get ports() {
      return seen();
    },
    origin,
    url: (name) => origin(name ? `${name}.${domain}` : domain),
    remote: (name) => `ssh://${domain}${suffix(seen().ssh, 22)}/${name}`,
    ssh: (user) => `ssh ${seen().ssh === 22 ? '' : `-p ${seen().ssh} `}${user ? `${user}@` : ''}${domain} `,
  };
}
