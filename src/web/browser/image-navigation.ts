/** Lets the arrow keys move to the previous or next image in a folder. */
import { findAll } from './dom.js';

const RELATIONS: Record<string, string> = { ArrowLeft: 'prev', ArrowRight: 'next' };

addEventListener('keydown', ({ key, altKey, ctrlKey, metaKey }) => {
  if (RELATIONS[key] && !(altKey || ctrlKey || metaKey)) findAll(`a[rel=${RELATIONS[key]}]`)[0]?.click();
});
