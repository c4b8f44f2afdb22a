/* The arrow keys go through a folder's images. */
import { all } from './dom.js';

const RELATIONS: Record<string, string> = { ArrowLeft: 'prev', ArrowRight: 'next' };

addEventListener('keydown', ({ key, altKey, ctrlKey, metaKey }) => {
  if (RELATIONS[key] && !(altKey || ctrlKey || metaKey)) all(`a[rel=${RELATIONS[key]}]`)[0]?.click();
});
