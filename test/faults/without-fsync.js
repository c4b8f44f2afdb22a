// Loaded into the server, this takes a safeguard away, so that a fault run can show that it notices.
import { open } from 'node:fs/promises';

const file = await open(new URL(import.meta.url));
Object.assign(Object.getPrototypeOf(file), { sync: async () => {}, datasync: async () => {} });
await file.close();
