// Preloaded into the server, this disables fsync, to prove that a fault run detects the resulting data loss.
import { open } from 'node:fs/promises';

const file = await open(new URL(import.meta.url));
Object.assign(Object.getPrototypeOf(file), { sync: async () => {}, datasync: async () => {} });
await file.close();
