/**
 * The browser side of a terminal into a machine. The dashboard's terminal handler is the other end, and documents the
 * protocol.
 */
import { createElement, find } from './dom.js';

declare const Terminal: typeof import('@xterm/xterm').Terminal;
declare const FitAddon: typeof import('@xterm/addon-fit');

/** Keys that a phone's keyboard lacks. Each gets a button. */
const KEYS = { Esc: '\x1b', Tab: '\t', 'Ctrl-C': '\x03', 'Ctrl-D': '\x04', Up: '\x1b[A', Down: '\x1b[B' };

const [screen, statusLine, reconnectButton] = [find('.screen'), find('.card [role=status]'), find('.again')];
const { fontFamily, backgroundColor: background, color: foreground } = getComputedStyle(screen);
const terminal = new Terminal({
  fontFamily,
  fontSize: innerWidth < 600 ? 12 : 14,
  theme: { background, foreground },
  minimumContrastRatio: 4.5,
  cursorBlink: true,
  scrollback: 5000,
});
const fit = new FitAddon.FitAddon();
let socket: WebSocket | undefined;

function send(message: string | Uint8Array<ArrayBuffer>): void {
  if (socket?.readyState === WebSocket.OPEN) socket.send(message);
}

const sendSize = (): void => send(JSON.stringify({ cols: terminal.cols, rows: terminal.rows }));

function connect(): void {
  const path = `${screen.dataset.socket}&cols=${terminal.cols}&rows=${terminal.rows}`;
  let closeMessage = 'The connection was lost.';
  statusLine.textContent = 'Connecting. A stopped machine is started first.';
  reconnectButton.hidden = true;
  socket = Object.assign(new WebSocket(location.origin.replace('http', 'ws') + path), { binaryType: 'arraybuffer' });
  socket.addEventListener('open', sendSize);
  socket.addEventListener('message', ({ data }) => {
    if (typeof data === 'string') closeMessage = JSON.parse(data).ended;
    else terminal.write(new Uint8Array(data), () => send(JSON.stringify({ drawn: data.byteLength })));
    if (statusLine.textContent) statusLine.textContent = '';
  });
  socket.addEventListener('close', () => {
    statusLine.textContent = closeMessage;
    reconnectButton.hidden = false;
  });
  terminal.focus();
}

terminal.loadAddon(fit);
terminal.open(screen);
fit.fit();
new ResizeObserver(() => fit.fit()).observe(screen);
terminal.onResize(sendSize);
terminal.onData((text) => send(new TextEncoder().encode(text)));
terminal.onBinary((bytes) => send(Uint8Array.from(bytes, (byte) => byte.charCodeAt(0))));
// Give keyboard users a way out of the terminal, with Shift+Escape. Tab cannot move the focus, because it is sent to
// the shell.
terminal.attachCustomKeyEventHandler(({ key, shiftKey }) => {
  if (key !== 'Escape' || !shiftKey) return true;
  find('.tabs [aria-current]').focus();
  return false;
});
for (const [name, bytes] of Object.entries(KEYS)) {
  find('.keys')
    .appendChild(createElement('button', name))
    .addEventListener('click', () => {
      terminal.input(bytes);
      terminal.focus();
    });
}
reconnectButton.addEventListener('click', () => {
  terminal.reset();
  connect();
});
connect();
