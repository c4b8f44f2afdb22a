export interface Ports {
  ssh: number;
  http: number;
  https: number;
}

/** How users reach this server, as text to show them. */
export interface Addresses {
  domain: string;
  ports: Readonly<Ports>;
  /** The HTTPS origin of a name, or with none of the bare domain. */
  url(name?: string): string;
  remote(name: string): string;
  /** What to type before a command, ending in a space. */
  ssh(user?: string): string;
}

/** `ports` is read at each call, because a listener asked for port 0 learns its number only once it is bound. */
export function createAddresses({ domain, ports }: { domain: string; ports: Ports }): Addresses {
  const suffix = (port: number, usual: number): string => (port === usual ? '' : `:${port}`);
  return {
    domain,
    ports,
    url: (name) => `https://${name ? `${name}.` : ''}${domain}${suffix(ports.https, 443)}`,
    remote: (name) => `ssh://${domain}${suffix(ports.ssh, 22)}/${name}`,
    ssh: (user) => `ssh ${ports.ssh === 22 ? '' : `-p ${ports.ssh} `}${user ? `${user}@` : ''}${domain} `,
  };
}
