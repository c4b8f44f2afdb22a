import { join } from 'node:path';
import { must, run, scratch, until } from './run.js';

/** Runs a program in a real terminal (a private tmux), so that a test can type into it and read its screen. */
export async function openTerminal(t, command, { columns = 100, rows = 40 } = {}) {
  const socket = join(scratch(), 'tmux');
  const tmux = (...args) => must(run('tmux', ['-u', '-f', '/dev/null', '-S', socket, ...args]));
  const wrapper = '"$@"; echo "[exit $?]"; exec sleep 600';
  await tmux('new-session', '-d', '-x', `${columns}`, '-y', `${rows}`, 'sh', '-c', wrapper, 'sh', ...command);
  t.teardown(() => tmux('kill-server'));

  let lastScreen = '';
  const screen = async () => {
    lastScreen = (await tmux('capture-pane', '-p')).trimEnd();
    return lastScreen;
  };
  const terminal = {
    screen,
    type: (text) => tmux('send-keys', '-l', '--', text),
    press: (...keys) => tmux('send-keys', ...keys),
    resize: (width) => tmux('resize-window', '-x', `${width}`),
    /** Resolves to the screen once it matches. */
    sees: (pattern) =>
      until(
        async () => pattern.test(await screen()) && lastScreen,
        () => `${pattern} on:\n${lastScreen}`,
      ),
    async enter(line, pattern) {
      await terminal.type(line);
      await terminal.press('Enter');
      return terminal.sees(pattern);
    },
  };
  return terminal;
}
