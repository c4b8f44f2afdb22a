/**
 * The x86-64 seccomp filter for sandboxes, which share the host's kernel. It blocks the system calls that ordinary
 * programs do not need and that have the longest history of vulnerabilities.
 */

const DENIED_SYSCALLS = {
  syslog: 103,
  modify_ldt: 154,
  pivot_root: 155,
  acct: 163,
  mount: 165,
  umount2: 166,
  quotactl: 179,
  add_key: 248,
  request_key: 249,
  keyctl: 250,
  unshare: 272,
  perf_event_open: 298,
  open_by_handle_at: 304,
  setns: 308,
  bpf: 321,
  userfaultfd: 323,
  open_tree: 428,
  move_mount: 429,
  fsopen: 430,
  fspick: 433,
  mount_setattr: 442,
};

/**
 * These calls fail with ENOSYS, so that programs assume an older kernel and use other calls. clone3 is here because a
 * filter cannot inspect its flags. Programs fall back to clone, whose flags are checked below.
 */
const HIDDEN_SYSCALLS = { io_uring_setup: 425, io_uring_enter: 426, io_uring_register: 427, clone3: 435 };

const CLONE = 56;
const NEW_NAMESPACE_FLAGS = 0x7e020000;
const SOCKET = 41;
const SOCKET_FAMILIES = { unix: 1, inet: 2, inet6: 10, netlink: 16 };
const X86_64 = 0xc000003e;
const X32_CALLS = 0x40000000;

const [EPERM, ENOSYS, EAFNOSUPPORT] = [1, 38, 97];
const FIELD = { number: 0, architecture: 4, firstArgument: 16 };
const JUMP = { equal: 0x15, atLeast: 0x35, anyBit: 0x45 };

/** A classic BPF instruction: the opcode, how many instructions to skip if true and if false, and the operand. */
type Instruction = [number, number, number, number];

const load = (offset: number): Instruction => [0x20, 0, 0, offset];
const fail = (errno: number): Instruction => [0x06, 0, 0, 0x50000 | errno];
const ALLOW: Instruction = [0x06, 0, 0, 0x7fff0000];
const when = (test: number, value: number, ...then: Instruction[]): Instruction[] => [
  [test, 0, then.length, value],
  ...then,
];

export function seccompFilter(): Buffer {
  const program: Instruction[] = [
    load(FIELD.architecture),
    [JUMP.equal, 1, 0, X86_64],
    fail(ENOSYS),
    load(FIELD.number),
    ...when(JUMP.atLeast, X32_CALLS, fail(ENOSYS)),
    ...Object.values(DENIED_SYSCALLS).flatMap((call) => when(JUMP.equal, call, fail(EPERM))),
    ...Object.values(HIDDEN_SYSCALLS).flatMap((call) => when(JUMP.equal, call, fail(ENOSYS))),
    ...when(
      JUMP.equal,
      CLONE,
      load(FIELD.firstArgument),
      ...when(JUMP.anyBit, NEW_NAMESPACE_FLAGS, fail(EPERM)),
      ALLOW,
    ),
    ...when(
      JUMP.equal,
      SOCKET,
      load(FIELD.firstArgument),
      ...Object.values(SOCKET_FAMILIES).flatMap((family) => when(JUMP.equal, family, ALLOW)),
      fail(EAFNOSUPPORT),
    ),
    ALLOW,
  ];
  const bytes = Buffer.alloc(program.length * 8);
  program.forEach(([operation, ifTrue, ifFalse, value], index) => {
    bytes.writeUInt16LE(operation, index * 8);
    bytes.set([ifTrue, ifFalse], index * 8 + 2);
    bytes.writeUInt32LE(value, index * 8 + 4);
  });
  return bytes;
}
