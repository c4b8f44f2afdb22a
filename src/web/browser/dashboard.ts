/** Adds copy buttons and double-submit protection to every dashboard page. The pages also work without this script. */
import { createElement, find, findAll } from './dom.js';

const COPIED_MS = 1500;

function addCopyButton(box: HTMLElement, text: string): void {
  const button = box.appendChild(createElement('button', 'Copy'));
  button.addEventListener('click', async () => {
    await navigator.clipboard.writeText(text);
    button.textContent = 'Copied';
    setTimeout(() => Object.assign(button, { textContent: 'Copy' }), COPIED_MS);
  });
}

if (navigator.clipboard) {
  for (const box of findAll('.copyable')) addCopyButton(box, find('pre', box).textContent ?? '');
  for (const box of findAll('.outcome.good')) {
    const [secret] = /\bberth_[\w-]{43}$|\S+\/_berth\/link\/\S+$|\bssh .*join@.*$/m.exec(box.textContent ?? '') ?? [];
    if (secret) addCopyButton(box, secret);
  }
}

// Block a second submit. A deploy or a new machine takes a while, and another click would run the command twice.
addEventListener('submit', (event) => {
  const form = event.target as HTMLFormElement;
  if (form.ariaBusy === 'true') event.preventDefault();
  form.ariaBusy = 'true';
});
addEventListener('pageshow', () => {
  for (const form of findAll('form')) form.ariaBusy = null;
});
