import type { Addresses } from '../../../config/addresses.js';
import type { Notice } from '../../../edge/http/notice-page.js';
import { html } from '../../../web/html.js';
import { card, cardColumns, copyable, copyableSshCommand } from '../ui/components.js';
import type { Screen } from '../ui/layout.js';

const ABOUT =
  'Push a site or an app to give it an HTTPS address of its own, or create a Linux machine. Your SSH key is your account.';

interface ServerInfo {
  addresses: Addresses;
  hostKey: { fingerprint: string };
  signup: 'open' | 'invite';
}

export function welcomeScreen(server: ServerInfo): Screen {
  const { addresses, hostKey, signup } = server;
  const push = `git push ${addresses.remote('NAME')} HEAD`;
  return {
    title: 'Berth',
    heading: html`<div class="hero"><h1>Deploy to ${addresses.domain}</h1><p>${ABOUT}</p></div>`,
    main: [
      signup === 'invite' &&
        card(
          'Join',
          copyable(`${addresses.ssh('join')}CODE`),
          'This server takes new accounts by invitation. Ask its operator for a code.',
        ),
      cardColumns(
        card(
          'Deploy a site or an app',
          copyable(push),
          `From any git repository. It is then live at ${addresses.url('NAME')}`,
        ),
        card('Create a machine', copyableSshCommand(server, 'new'), 'You get root access and a persistent disk.'),
        card(
          'Look around',
          copyableSshCommand(server, 'help'),
          'With no command, you get a prompt with Tab completion.',
        ),
        card(
          'Sign this browser in',
          copyableSshCommand(server, 'login'),
          'For the dashboard, and to open private sites.',
        ),
      ),
      card(
        "This server's host key",
        copyable(hostKey.fingerprint),
        'The first time you connect, ssh shows a fingerprint. Continue only if it is this one.',
      ),
    ],
  };
}

/** The welcome page as plain text, for clients that do not accept HTML. */
export function welcomeNotice({ addresses, hostKey }: ServerInfo): Notice {
  return {
    status: 200,
    title: 'Berth',
    text: `${ABOUT} The host key is ${hostKey.fingerprint}`,
    command: `git push ${addresses.remote('NAME')} HEAD`,
    extraText: `For the API, see ${addresses.url()}/llms.txt`,
  };
}
