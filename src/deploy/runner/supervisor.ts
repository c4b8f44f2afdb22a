import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { EnvVariables } from '../../core/apps/env-var-names.js';
import { timeoutSignal, unlessAborted } from '../../lib/async/abort-signals.js';
import { eachLine, throttle } from '../../lib/async/streams.js';
import { BerthError } from '../../lib/errors.js';
import type { Guest, GuestProcess } from '../../machines/index.js';

const MAX_EVENT_LENGTH = 2200;
/**
 * Limits on the supervisor's output and status changes. It stays well below both unless the tenant has tampered with
 * it.
 */
const MAX_BYTES_PER_SECOND = 500_000;
const MAX_CHANGES_PER_SECOND = 200;
const STOP_SLACK_MS = 10_000;
const REATTACH_MS = 1500;

export interface ProcessStatus {
  name: string;
  command: string;
  state: 'starting' | 'running' | 'restarting' | 'exited';
  since: Date;
  restarts: number;
  /** The last exit status. */
  status: number | null;
  /** The seconds between the last exit and the next start. */
  delay: number;
}

/**
 * A client for the script in templates/guest/processes, which starts and restarts an app's processes inside its
 * machine. The tenant is root there, so the script's reports are untrusted.
 */
export interface Supervisor {
  statuses: Map<string, ProcessStatus>;
  events: EventEmitter<{ change: [ProcessStatus]; line: [name: string, line: string] }>;
  start(name: string, command: string, restartPolicy: 'keep' | 'once'): void;
  /**
   * Stops processes, and resolves once they have exited: by SIGTERM, by SIGKILL after `seconds`, or as a last resort by
   * killing the machine.
   */
  stop(names: string[], seconds: number): Promise<void>;
  /** Waits until `test` returns true, checking at each status change. Rejects if the machine exits first. */
  waitUntil(test: () => boolean, signal: AbortSignal): Promise<void>;
  /** Aborts when the machine has ended. */
  machineEnded: AbortSignal;
}

/**
 * Connects to the guest's supervisor. The mode 'new' starts a supervisor, and 'again' connects to one that is already
 * running. In that case, calling `start` for a process that is already running only reports its status.
 */
export async function attachSupervisor(
  guest: Guest,
  env: EnvVariables,
  initialMode: 'new' | 'again',
): Promise<Supervisor> {
  const statuses = new Map<string, ProcessStatus>();
  const events: Supervisor['events'] = new EventEmitter();
  const machineEnded = new AbortController();
  /** Commands that were issued while disconnected from the supervisor. They are sent on reconnecting. */
  let unsent = '';
  let session: GuestProcess | undefined;
  let changes = { since: 0, count: 0 };

  function handleEvent(event: string): void {
    const [, kind, name = '', rest = ''] = /^(\w+) (\S+) (.*)$/s.exec(event) ?? [];
    const current = statuses.get(name);
    if (!current) return;
    if (kind === 'line') return void events.emit('line', name, rest);
    if (Date.now() - changes.since > 1000) changes = { since: Date.now(), count: 0 };
    if (++changes.count > MAX_CHANGES_PER_SECOND) return void guest.kill();
    const [firstValue = 0, delay] = rest.split(' ').map((number) => Math.min(Math.abs(Number(number)) || 0, 1e9));
    const down = {
      state: delay === undefined ? 'exited' : 'restarting',
      status: firstValue,
      delay: delay ?? 0,
    } as const;
    const update = kind === 'up' ? ({ state: 'running', restarts: firstValue } as const) : down;
    if (update.state === current.state && (kind !== 'up' || firstValue === current.restarts)) return;
    events.emit('change', Object.assign(current, update, { since: new Date() }));
  }

  function sendCommand(line: string): void {
    if (session) session.stdin.write(`${line}\n`);
    else unsent += `${line}\n`;
  }

  async function attach(mode: 'new' | 'again'): Promise<void> {
    const attached = await guest.start({ command: `. /.berth/scripts/attach ${mode}`, env });
    eachLine(attached.stdout, MAX_EVENT_LENGTH, handleEvent);
    throttle(attached.stdout, MAX_BYTES_PER_SECOND);
    attached.stderr.resume();
    attached.stdin.write(`\nreport\n${unsent}`);
    [session, unsent] = [attached, ''];
  }

  /**
   * Reconnects to the supervisor whenever the connection is lost. Returns if the supervisor has exited or cannot be
   * reached. The caller then kills the machine, because its processes can no longer be controlled.
   */
  async function stayAttached(): Promise<void> {
    for (let failures = 0; failures < 3 && !machineEnded.signal.aborted; ) {
      const status = await session?.wait(machineEnded.signal);
      session = undefined;
      if (status !== undefined && status < 128) break;
      await sleep(REATTACH_MS, undefined, { signal: machineEnded.signal });
      failures = await attach('again').then(
        () => 0,
        () => failures + 1,
      );
    }
  }

  async function waitUntil(test: () => boolean, signal: AbortSignal): Promise<void> {
    while (!test()) {
      const combinedSignal = AbortSignal.any([signal, machineEnded.signal]);
      await unlessAborted(once(events, 'change', { signal: combinedSignal }), combinedSignal);
    }
  }

  void guest.ended.then(() => {
    const message = "The app's machine ended, perhaps for lack of memory.";
    machineEnded.abort(
      new BerthError({ code: 'machine_ended', message, fix: 'Raise size.memory in berth.json, and push again.' }),
    );
  });
  await attach(initialMode);
  stayAttached().then(guest.kill, guest.kill);

  return {
    statuses,
    events,
    waitUntil,
    machineEnded: machineEnded.signal,
    start(name, command, restartPolicy) {
      statuses.set(name, { name, command, state: 'starting', since: new Date(), restarts: 0, status: null, delay: 0 });
      sendCommand(`start ${name} ${restartPolicy} ${Buffer.from(command).toString('hex')}`);
    },
    async stop(names, seconds) {
      const stillRunning = (): string[] => names.filter((name) => (statuses.get(name)?.state ?? 'exited') !== 'exited');
      for (const name of stillRunning()) sendCommand(`stop ${name} ${seconds}`);
      await waitUntil(() => stillRunning().length === 0, timeoutSignal(seconds * 1000 + STOP_SLACK_MS)).catch(() => {
        guest.kill();
        return guest.ended;
      });
    },
  };
}
